"""Opens a store for the command line, which knows nothing about it but its path."""

import os
import stat
from pathlib import Path

import lmdb

from bloomguard._common.sizing import SizingPolicy
from bloomguard._errors import BloomguardError
from bloomguard.lmdb._api.environment import Environment
from bloomguard.lmdb._files.joining import stored_policy
from bloomguard.lmdb._files.ledger import MAX_DATABASES
from bloomguard.lmdb._files.paths import FilterPaths, StrPath


def find_store(path: StrPath) -> tuple[Path, bool]:
    """What to open, and whether that is a directory. Raises unless it is a store."""
    path = Path(path)
    if path.name == "data.mdb" and not Path(f"{path}-lock").exists():
        path = path.parent  # opened as a single file, it would not share its users' locks
    subdir = path.is_dir()
    data_file = path / "data.mdb" if subdir else path
    if not data_file.is_file():
        problem = "it has no data.mdb" if subdir else "there is no such file or directory"
        raise BloomguardError(f"{path} is not an LMDB store: {problem}")
    try:
        # Without locks first, which creates nothing. A map size of zero means the stored one.
        lmdb.open(str(path), subdir=subdir, readonly=True, lock=False, map_size=0).close()
    except lmdb.Error as error:
        reason = "it is empty" if not data_file.stat().st_size else str(error)
        reason = reason.removeprefix(f"{path}: ")
        raise BloomguardError(f"cannot open {path} as an LMDB store: {reason}") from None
    return path, subdir


def open_existing(path: StrPath, *, filter_dir: StrPath | None = None) -> Environment:
    """The store with all its databases open, its own map size and options, and no thread."""
    path, subdir = find_store(path)
    data_file = path / "data.mdb" if subdir else path
    policy = stored_policy(FilterPaths(path, subdir, filter_dir)) or SizingPolicy(0.01)
    writable = os.access(data_file, os.W_OK)
    lock_file = path / "lock.mdb" if subdir else Path(f"{path}-lock")
    try:
        env = Environment(
            path,
            subdir=subdir,
            create=False,
            readonly=not writable,
            lock=writable or os.access(lock_file, os.W_OK),
            mode=stat.S_IMODE(data_file.stat().st_mode),
            map_size=0,
            max_dbs=MAX_DATABASES,
            error_rate=policy.error_rate,
            memory_limit=policy.memory_limit,
            background=False,
            filter_dir=filter_dir,
        )
        for name in env.dbs():
            env.open_db(name, create=False)
    except lmdb.Error as error:
        raise BloomguardError(f"cannot open {path}: {error}") from None
    return env
