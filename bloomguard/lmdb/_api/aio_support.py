"""py-lmdb's `aio` binds the methods of py-lmdb's own classes, so ours need a copy of it."""

import importlib
import importlib.machinery
import sys
from types import CodeType
from typing import Any

import lmdb

from bloomguard.lmdb._lookup.kernel import EnvironmentCore


def py_lmdb_aio_code() -> CodeType:
    spec: Any = importlib.machinery.PathFinder.find_spec("lmdb.aio", lmdb.__path__)
    code: CodeType = spec.loader.get_code("lmdb.aio")
    return code


def redirect_py_lmdb_aio() -> None:
    """If the program imported py-lmdb's `aio`, have that hand guarded environments to ours.

    It would raise TypeError for them. Nothing changes for py-lmdb's own environments.
    """
    theirs = sys.modules.get("lmdb.aio")
    wrapper = getattr(theirs, "AsyncEnvironment", None)
    if wrapper and getattr(theirs, "Environment", None) is lmdb.Environment:
        wrapper.__new__ = staticmethod(_new_wrapper)


def _new_wrapper(cls: type, env: object = None, *args: Any, **options: Any) -> Any:
    if isinstance(env, EnvironmentCore):
        ours = importlib.import_module("bloomguard.lmdb.aio")
        return ours.AsyncEnvironment(env, *args, **options)
    return object.__new__(cls)
