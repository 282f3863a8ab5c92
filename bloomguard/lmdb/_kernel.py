"""Picks the lookup path: C where the filters run on C, or else its Python twin."""

import contextlib
from typing import TYPE_CHECKING

from bloomguard.filter._kernel import KERNEL
from bloomguard.lmdb._twin import DatabaseCore, EnvironmentCore, TransactionCore

__all__ = ["DatabaseCore", "EnvironmentCore", "TransactionCore"]

if not TYPE_CHECKING and KERNEL == "c":
    with contextlib.suppress(ImportError):
        from bloomguard.lmdb._speedups import DatabaseCore, EnvironmentCore, TransactionCore
