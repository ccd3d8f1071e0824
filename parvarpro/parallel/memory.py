"""How much memory this process may still use."""

import os
import resource
from pathlib import Path


def available_bytes() -> float:
    """The least of the node's free memory, the limit of the job's control group, and `ulimit -v`."""
    import psutil

    limits = [float(psutil.virtual_memory().available), *_control_group_limits()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "0")).isdigit() and int(megabytes):
        limits.append(int(megabytes) * 2**20)
    return min(limits)


def _control_group_limits() -> list[float]:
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
    power = sum(count >= 1000**k for k in (2, 3, 4))
    count, unit = count / 1000 ** (power + 1), ("kB", "MB", "GB", "TB")[power]
    return f"{count:,.0f} {unit}" if count >= 10 else f"{count:.1f} {unit}"
