"""`parvarpro new`"""

import argparse
import json
import shlex
from importlib.resources import files
from pathlib import Path

from parvarpro.errors import InputError


def main(options: argparse.Namespace) -> int:
    """Writes the template under a new name."""
    path = Path(options.name if options.name.lower().endswith(".toml") else f"{options.name}.toml")
    template = files("parvarpro.cli").joinpath("templates/study.toml").read_text(encoding="utf-8")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8", errors="replace") as file:
            file.write(template.replace('"NAME"', json.dumps(path.stem, ensure_ascii=False)))
    except OSError as error:
        raise InputError(f"Cannot create {path}: {error.strerror}. Choose another name.") from None
    print(f"Wrote {path}. Run it with\n  parvarpro run {shlex.quote(str(path))}")
    return 0
