"""Runs the parts of the benchmark that are named. Each module lists its own in `PARTS`."""

import importlib
import pkgutil
import sys
from pathlib import Path

PARTS = {}
for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    if module.name != "__main__":
        PARTS |= getattr(importlib.import_module(f"scripts.benchmarks.{module.name}"), "PARTS", {})

if set(sys.argv[1:]) - set(PARTS):
    print("The parts are:", *PARTS)
    sys.exit(0 if sys.argv[1:] == ["--list"] else 2)
for name in sys.argv[1:] or PARTS:
    print(f"== {name}")
    PARTS[name]()
