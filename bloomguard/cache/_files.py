"""Opens the files of a cache's directory, and replaces a store that cannot be trusted."""

import os
import re
from pathlib import Path

import lmdb

from bloomguard.cache import _state
from bloomguard.cache._state import State, open_private
from bloomguard.cache._tables import Tables
from bloomguard.lmdb._api.environment import Environment
from bloomguard.lmdb._api.guard import guard_only
from bloomguard.lmdb._files.failures import Attempt
from bloomguard.lmdb._files.store import identity_of

_STORE, _LOCK, _STATE = "cache.mdb", "cache.mdb-lock", "cache.state"
_OURS = re.compile(r"cache\.mdb(-lock|-bloomguard\..+|\.\w+\.compacting)?")
_MOST_READERS = 1022  # at one instant
_LOCK_FILE_BYTES = 2**16 + 2**12
_HEADROOM = 2**23  # of the map: deleting needs free pages too


def open_tables(directory: Path, size_limit: int) -> Tables:
    directory.mkdir(0o700, parents=True, exist_ok=True)
    with open_private(directory / _STATE) as opening:
        _state.lock(opening)
        state = State(directory / _STATE, lambda: _discard_store(directory))
        for _ in range(2):  # the first try after a compaction was killed can fail
            try:
                return _open_store(directory, size_limit, state)
            except lmdb.InvalidError:
                pass
        state.mark_dirty()
        _discard_store(directory)
        return _open_store(directory, size_limit, state)


def _open_store(directory: Path, size_limit: int, state: State) -> Tables:
    path = directory / _STORE
    if not os.access(directory / _LOCK, os.F_OK):
        _create_lock_file(directory / _LOCK)
    size = path.stat().st_size if os.access(path, os.F_OK) else 0
    env = Environment(
        path,
        subdir=False,
        mode=0o600,
        map_size=max(2 * size_limit, size) + _HEADROOM,
        max_dbs=2,
        max_readers=_MOST_READERS,
        readahead=False,
        sync=_state.boot_id() is None,  # where a crash cannot be told, it must do no harm
        lib_version=0,
    )
    try:
        tables = Tables(env, state)
        guard_only(env, tables.entries)
        return tables
    except BaseException:  # its traceback would keep the store from being opened again
        env.close()
        raise


def _create_lock_file(path: Path) -> None:
    """LMDB would map a file with holes, and on a full disk that kills the process."""
    try:
        with open_private(path) as file, open(file.fileno(), "wb", closefd=False) as whole:
            whole.write(bytes(_LOCK_FILE_BYTES))
    except OSError:
        path.unlink(missing_ok=True)
        raise


def _store_files(directory: Path) -> list[Path]:
    return [directory / name for name in os.listdir(directory) if _OURS.fullmatch(name)]


def _discard_store(directory: Path) -> None:
    for path in _store_files(directory):
        path.unlink(missing_ok=True)


def identity(directory: Path) -> object:
    """It changes when the files are deleted or replaced, but not when they are compacted."""
    with Attempt():
        return [identity_of((directory / name).stat()) for name in (_LOCK, _STATE)]
    return None


def bytes_on_disk(directory: Path) -> int:
    total = 0
    for path in _store_files(directory):
        with Attempt():  # a filter may have just been replaced
            total += path.stat().st_size
    return total
