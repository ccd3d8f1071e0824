"""How much memory this process may still use."""

import math
import os
import resource
from pathlib import Path
from typing import NamedTuple

_MEBIBYTE, _KILO = 2**20, 1000
_UNITS = ("kB", "MB", "GB", "TB")
# Smaller numbers get a decimal, so that all show two digits.
_WHOLE_FROM = 10


class Memory(NamedTuple):
    """What one process finds, in bytes."""

    node: str
    #: Shared with the other ranks of the node: the least of its free memory and the job's limits there.
    of_node: float
    #: For this process alone: `ulimit -v`.
    of_process: float

    @classmethod
    def here(cls) -> "Memory":
        import psutil

        limits = [float(psutil.virtual_memory().available), *_control_group_limits()]
        if (mebibytes := os.environ.get("SLURM_MEM_PER_NODE", "0")).isdigit() and int(mebibytes):
            limits.append(int(mebibytes) * _MEBIBYTE)
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        own = math.inf if address_space == resource.RLIM_INFINITY else address_space
        return cls(os.uname().nodename, min(limits), own)


def available_bytes() -> float:
    """The most that this process could take, if the others on its node took no more."""
    memory = Memory.here()
    return min(memory.of_node, memory.of_process)


def _control_group_limits() -> list[float]:
    """Those of this process's control group and all above it, in version 1 or 2."""
    try:
        memberships = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    limits = []
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        root, name = Path("/sys/fs/cgroup", controllers), "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(path.lstrip("/"))
        for folder in (own, *own.parents):
            try:
                limits.append(float((root / folder / name).read_text()))
            except (OSError, ValueError):
                continue
    return limits


def format_bytes(count: float) -> str:
    """In the decimal unit that suits."""
    power = sum(count >= _KILO**k for k in range(2, len(_UNITS) + 1))
    count, unit = count / _KILO ** (power + 1), _UNITS[power]
    return f"{count:,.0f} {unit}" if count >= _WHOLE_FROM else f"{count:.1f} {unit}"
