"""Picks the kernel: C where the filters run on C, or else its Python twin."""

import contextlib
from typing import TYPE_CHECKING

from bloomguard.filter._kernel import KERNEL
from bloomguard.lmdb._lookup.twin import DatabaseCore, EnvironmentCore, TransactionCore
from bloomguard.lmdb._lookup.twin_cursor import CursorCore
from bloomguard.lmdb._lookup.twin_pages import keys_from
from bloomguard.lmdb._lookup.twin_state import ChangesCore, FilterCore, StoreCore

__all__ = [
    "ChangesCore",
    "CursorCore",
    "DatabaseCore",
    "EnvironmentCore",
    "FilterCore",
    "StoreCore",
    "TransactionCore",
    "keys_from",
]

if not TYPE_CHECKING and KERNEL == "c":
    with contextlib.suppress(ImportError):
        from bloomguard.lmdb._lookup._speedups import (
            ChangesCore,
            CursorCore,
            DatabaseCore,
            EnvironmentCore,
            FilterCore,
            StoreCore,
            TransactionCore,
            keys_from,
        )
