import shutil
from pathlib import Path

import pytest

from tests.support import write_study


@pytest.fixture
def own_study(tmp_path, monkeypatch):
    """Writes study.toml, for a factory of models.py, in a folder that becomes the working directory."""
    shutil.copy(Path(__file__).with_name("models.py"), tmp_path)
    monkeypatch.chdir(tmp_path)

    def write(factory="decay", args=None, solver=None, output=None, **sweep):
        return write_study(
            tmp_path / "study.toml",
            problem={"factory": f"models.py:{factory}", "args": args or {}},
            solver={"y0": 3.0, **(solver or {})},
            sweep=sweep,
            output={"solution": True, **(output or {})},
        )

    return write


@pytest.fixture
def started(tmp_path):
    """The lines that the factory has logged since the last call: seed, rate and process."""

    def read():
        log = tmp_path / "started.log"
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return [line.split() for line in lines]

    return read
