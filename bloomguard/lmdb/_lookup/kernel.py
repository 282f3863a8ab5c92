"""Picks the lookup path: C where the filters run on C, or else its Python twin."""

import contextlib
from typing import TYPE_CHECKING

from bloomguard.filter._kernel import KERNEL
from bloomguard.lmdb._lookup.twin import (
    DatabaseCore,
    EnvironmentCore,
    FilterCore,
    StoreCore,
    TransactionCore,
)

__all__ = ["DatabaseCore", "EnvironmentCore", "FilterCore", "StoreCore", "TransactionCore"]

if not TYPE_CHECKING and KERNEL == "c":
    with contextlib.suppress(ImportError):
        from bloomguard.lmdb._lookup._speedups import (
            DatabaseCore,
            EnvironmentCore,
            FilterCore,
            StoreCore,
            TransactionCore,
        )
