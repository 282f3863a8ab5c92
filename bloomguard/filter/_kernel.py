"""Picks the kernel: C if it was built, unless BLOOMGUARD_KERNEL=python."""

import os
from typing import TYPE_CHECKING, Literal

from bloomguard.filter._twin import Kernel, positions

__all__ = ["KERNEL", "Kernel", "positions"]

KERNEL: Literal["c", "python"] = "python"
"""Which code sets and tests the bits: the C extension, or its slower twin in Python."""

if not TYPE_CHECKING and os.environ.get("BLOOMGUARD_KERNEL") != "python":
    try:
        from bloomguard.filter._speedups import Kernel, positions
    except ImportError:
        pass
    else:
        KERNEL = "c"
