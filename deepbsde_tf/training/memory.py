"""What a plan needs of memory, and the refusal of what would not fit."""

from pathlib import Path

import numpy as np
import psutil

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.training.plan import Plan

_CHUNK_NUMBERS = 2**25
_RUNTIME_BYTES = 600 * 2**20  # what TensorFlow takes before any tensor
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_READ_NUMBERS = 900  # The most that their features and moves take, for each state.


def training_chunk(plan: Plan, size: int, draws: int) -> int:
    """The most paths that one compiled training step takes at once.

    Chunks only bound the memory: a variance loss needs an extra pass over them, and cache-sized
    ones measured slower than one large product.
    """
    numbers = max(plan.steps * max(size, *plan.hidden), draws * size, 1)
    return max(_CHUNK_NUMBERS // numbers, 64)


def memory_limit() -> int:
    """The bytes that this process may use: the machine's, or its container's if that is less."""
    limits = [psutil.virtual_memory().total]
    try:
        groups = [line.split(":", 2)[2] for line in _OWN_CGROUPS.read_text().splitlines()]
    except (OSError, IndexError):
        groups = []
    own = [Path(group.lstrip("/")) for group in groups]
    for group in {Path(), *own, *(parent for path in own for parent in path.parents)}:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            try:
                limits.append(int((_CGROUPS / file).read_text()))
            except (OSError, ValueError):  # no such group, or "max"
                continue
    return min(limits)


def check_memory(plan: Plan, size: int, draws: int) -> None:
    widths = np.array([size, *plan.hidden, size], dtype=float)
    weights = 8 * widths[:-1] @ widths[1:]  # with gradients, the optimizer's moments and copies
    paths = min(plan.batch_size, training_chunk(plan, size, draws))
    numbers = plan.steps * (weights + 10 * widths.sum() * paths) + 4 * draws * size * paths
    if plan.architecture.uses_kernel_paths and plan.trains:  # A few whole batches are kept.
        numbers += plan.steps * plan.batch_size * (12 * size + min(4 * size**2, _READ_NUMBERS))
    needed = _RUNTIME_BYTES + np.dtype(plan.settings.dtype).itemsize * numbers
    available = memory_limit()
    if needed > 0.8 * available:
        raise InputError(
            f"steps: {plan.steps} steps of {size} states with hidden layers {list(plan.hidden)} "
            f"need about {needed / 2**30:.1f} GB, and this process may use "
            f"{available / 2**30:.1f}; use fewer steps or smaller hidden layers, or more memory"
        )
