"""Which files a command may write over: never one that it reads, and no other unless parvarpro wrote it.

A table or a .npy file has no place for a mark. So the checksums of results are listed in a hidden file of their folder.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.files.checksums import checksum

LEDGER = ".parvarpro-results"


def refuse_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raises InputError if an output is one of the inputs, under this name or any other."""
    existing = [output for output in outputs if os.path.exists(output)]
    for path in inputs if existing else ():
        for output in existing:
            if os.path.exists(path) and output.samefile(path):
                also = f" ({path})" if os.path.abspath(path) != os.path.abspath(output) else ""
                raise InputError(f"The output {output} is also an input{also}. Choose another -o.")


def refuse_foreign(output: Path) -> None:
    """Raises InputError if there is something at this path other than an unchanged result, or an empty file."""
    if output.is_dir():
        raise InputError(f"{output} is a folder. Name a file for the result.")
    if output.exists() and not (output.is_file() and (not output.stat().st_size or _is_listed(output))):
        raise InputError(
            f"{output} exists, and is not known as an earlier result, so it is left as it is. Remove it, or choose "
            "another name."
        )


def _is_listed(path: Path) -> bool:
    ledger = path.with_name(LEDGER)
    return ledger.is_file() and _entry(path) in ledger.read_bytes().splitlines()


def _entry(path: Path) -> bytes:
    return os.fsencode(f"{checksum(path)} {path.name!r}")


def list_as_result(path: Path) -> None:
    """Lets a later command replace the file, as long as nobody changes it."""
    with suppress(OSError), path.with_name(LEDGER).open("ab") as ledger:
        ledger.write(_entry(path) + b"\n")
