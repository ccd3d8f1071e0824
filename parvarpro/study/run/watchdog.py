"""A small process beside a rank, which speaks up when the rank stops advancing.

A thread would not do, as compiled code can hold the interpreter's lock for good. The rank keeps a note of what it is
doing in a file without a name, and the process reads it. It imports nothing heavy unless it has a case to give up.
"""

import json
import math
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import IO, Any

from parvarpro.study.run.progress import format_duration, say

_LOOK_SECONDS = 0.25
_LEAST_REPEAT_SECONDS = 5.0
_NOTE_BYTES = 1 << 16
# Launchers and SLURM send these to every process of a job. They are meant for the rank.
_NOT_FOR_US = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGINT, signal.SIGHUP)


class Watchdog:
    """The rank's end. The process starts with the first note, and ends with `close` or with the rank."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._process: subprocess.Popen | None = None
        self._has_failed = False

    def expect(
        self, patience: float, before: str, after: str, overrun: dict[str, Any] | None = None, last_words: str = ""
    ) -> None:
        """Unless another note follows in `patience` seconds, the log gets the time since this one, between two texts.

        It gets it again whenever that time has doubled. `overrun` holds the arguments of a `LostCase`. `last_words`
        are for a rank that dies before then.
        """
        note = {"since": time.monotonic(), "patience": patience, "texts": [before, after]}
        self._post(note | {"overrun": overrun, "last_words": last_words})

    def rest(self) -> None:
        """For a wait that may rightly be long."""
        if self._process is not None:
            self._post({})

    def _post(self, note: dict[str, Any]) -> None:
        if self._has_failed:
            return
        try:
            self._file = self._file or self._start()
            os.pwrite(self._file.fileno(), json.dumps(note).encode() + b"\n", 0)
        except OSError as error:
            self._has_failed = True
            print(f"parvarpro: a stall would go unreported, as no watchdog can run: {error}.", file=sys.stderr)

    def _start(self) -> IO[bytes]:
        file = os.fdopen(os.memfd_create("note"), "rb") if hasattr(os, "memfd_create") else tempfile.TemporaryFile()  # noqa: SIM115
        # However this package was found, that process must find it too.
        program = f"import sys; sys.path += [{str(Path(__file__).parents[3])!r}]; import {__name__} as w; w.main()"
        # The child inherits the mask, and so is deaf to these from its first instruction on.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _NOT_FOR_US)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", program, str(file.fileno()), str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[file.fileno()],
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return file

    def close(self) -> None:
        if self._process is not None:
            with self._process:
                self._process.kill()
        if self._file is not None:
            self._file.close()
        self._file = self._process = None


def _read(descriptor: int) -> dict[str, Any] | None:
    """None while the note is being written."""
    try:
        return json.loads(os.pread(descriptor, _NOTE_BYTES, 0).partition(b"\n")[0])
    except ValueError:
        return None


def main() -> None:
    """The watchdog's process."""
    descriptor, rank_process = map(int, sys.argv[1:])
    note: dict[str, Any] = {}
    due, lost_case = math.inf, None
    # Our input closes as the rank ends, unless a child that it forked lives on.
    while not select.select([sys.stdin], [], [], _LOOK_SECONDS)[0] and os.getppid() == rank_process:
        # Only a note that is read twice is acted on, as one reading may mix two.
        if (latest := _read(descriptor) or {}) != note or not note:
            note, due, lost_case = latest, latest.get("patience", math.inf), None
            continue
        if (waited := time.monotonic() - note["since"]) > due:
            say(format_duration(waited).join(note["texts"]))
            due = max(2 * waited, waited + _LEAST_REPEAT_SECONDS)
        if note["overrun"] and time.monotonic() > note["overrun"]["lost_at"]:
            from parvarpro.study.run.lost_case import LostCase

            lost_case = lost_case or LostCase(**note["overrun"])
            if lost_case.give_up() and _read(descriptor) == note:
                os.kill(rank_process, signal.SIGKILL)
                return
    latest = _read(descriptor) or {}
    if latest.get("last_words") and time.monotonic() - latest["since"] < latest["patience"]:
        say(latest["last_words"])
