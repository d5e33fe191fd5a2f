"""How many processors this process has been granted."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

# One variable per batch system, the most specific first: SLURM, PBS Pro, Torque, SGE, LSF.
_GRANTS = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "PBS_NUM_PPN",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
)


def granted_cpus(root: Path = Path("/")) -> int:
    """The least of the CPU affinity, the cgroup quotas and the batch system's grant."""
    if hasattr(os, "sched_getaffinity"):
        visible = len(os.sched_getaffinity(0))
    else:
        visible = os.cpu_count() or 1
    values = (os.environ.get(name, "") for name in _GRANTS)
    grants = [int(value) for value in values if value.isdecimal() and int(value) > 0]
    return min([visible, *grants[:1], *_quotas(root)])


def _quotas(root: Path) -> Iterator[int]:
    """Whole CPUs allowed by cgroup v1, and by this process's v2 group and its ancestors."""
    mount = root / "sys/fs/cgroup"
    groups = [line[3:] for line in _words(root / "proc/self/cgroup") if line.startswith("0::")]
    own = Path(groups[0].lstrip("/") if groups else "")
    limits = [_words(mount / group / "cpu.max") for group in (own, *own.parents)]
    limits.append(_words(mount / "cpu/cpu.cfs_quota_us") + _words(mount / "cpu/cpu.cfs_period_us"))
    for limit in limits:
        if len(limit) == 2 and all(word.isdecimal() and int(word) > 0 for word in limit):
            yield math.ceil(int(limit[0]) / int(limit[1]))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []
