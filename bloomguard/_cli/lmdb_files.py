"""Tells the state of an LMDB store's filters from their files, which it only reads."""

import mmap
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

from bloomguard._cli.filter_status import Status
from bloomguard._errors import FilterFileError
from bloomguard._runtime.waiting import sleep
from bloomguard.filter._sizing import expected_rate
from bloomguard.lmdb._files import locks
from bloomguard.lmdb._files.filter_file import FilterFile
from bloomguard.lmdb._files.ledger import LEDGER_BYTES, VERSION, Ledger, digest_of
from bloomguard.lmdb._files.paths import FilterPaths
from bloomguard.lmdb._files.shared import seal_of
from bloomguard.lmdb._files.store import identity_of, stamp_of
from bloomguard.lmdb._lookup.proof import wait_until_covered

_LOOKS = 5  # a commit, a rebuild or a close may be under way
_SECONDS_BETWEEN_LOOKS = 0.02


def saved_statuses(
    paths: FilterPaths,
    data_file: Path,
    names: Sequence[bytes | None],
    newest_id: Callable[[], int],
    why_unwritable: str | None,
) -> dict[bytes | None, Status]:
    if why_unwritable:
        remedy = f"{why_unwritable}, whose processes each build their own filter in memory"
    else:
        remedy = "Guarded processes build one once their lookups miss, or run bloomguard rebuild"
    for look in reversed(range(_LOOKS)):
        otherwise = Status("none", f"no filter is saved. {remedy}")
        try:
            found = _read(paths, data_file, newest_id)
        except PermissionError as error:
            unknown = Status("unknown", f"this user may not read {error.filename}")
            return dict.fromkeys(names, unknown)
        except (FilterFileError, FileNotFoundError) as error:
            why = error if isinstance(error, FilterFileError) else "one of its files is gone"
            detail = f"the saved filter cannot be used, because {why}. {remedy}"
            found, otherwise = {}, Status("none" if why_unwritable else "stale", detail)
            sleep(_SECONDS_BETWEEN_LOOKS if look else 0)
        else:
            break
    return {name: found.get(digest_of(name), otherwise) for name in names}


def _read(paths: FilterPaths, data_file: Path, newest_id: Callable[[], int]) -> dict[bytes, Status]:
    """By digest. Raises FilterFileError unless a guard that opened the store would use them."""
    if os.path.exists(paths.ledger):
        version, stem = VERSION, f"{paths.prefix}."
    elif paths.prefix.is_dir():  # the first version's files, which a guard would move
        version, stem = 1, f"{paths.prefix}/"
    else:
        return {}
    with open(f"{stem}ledger", "rb") as file:
        ledger = Ledger(_mapped(file, mmap.ACCESS_READ), version)
        in_use = locks.held_by_others(file, locks.IN_USE)
        is_building = locks.held_by_others(file, locks.BUILD)
    listings = ledger.listings()
    filters = {
        d: _filter(f"{stem}{one.live:016x}.filter") for d, one in listings.items() if one.live
    }
    drafts = [digest for digest, listed in listings.items() if listed.draft and is_building]
    statuses = dict.fromkeys(drafts, Status("building", "a process is building it"))
    if problem := _problem(ledger, list(filters.values()), data_file.stat(), newest_id, in_use):
        if statuses or not filters:
            return statuses
        raise FilterFileError(problem)
    for digest, bloom in filters.items():
        rate = expected_rate(bloom.shape, bloom.keys)
        statuses[digest] = Status("ready", "", bloom.keys, bloom.shape.nbytes, rate)
    return statuses


def _problem(
    ledger: Ledger,
    filters: list[FilterFile],
    data_file: os.stat_result,
    newest_id: Callable[[], int],
    in_use: bool,
) -> str | None:
    if ledger.identity != identity_of(data_file):
        return "it was made for another data file"
    newest = newest_id()
    if in_use:
        can_wait = len(ledger.memory) == LEDGER_BYTES[VERSION]
        is_covered = ledger.covered >= newest or (can_wait and wait_until_covered(ledger, newest))
        return None if is_covered else "a commit was made without the guard"
    if not ledger.seal:
        return "the last process to use it did not close the store"
    if (ledger.stamp, ledger.covered) != (stamp_of(data_file), newest):
        return "the data file has changed since"
    return None if ledger.seal == seal_of(ledger, filters) else "its checksum does not match"


def _filter(path: str) -> FilterFile:
    with open(path, "rb") as file:
        bloom = FilterFile(_mapped(file, mmap.ACCESS_COPY))  # a filter wants bits that it may set
        if bloom.inode != os.fstat(file.fileno()).st_ino:
            raise FilterFileError("its file is a copy")
    return bloom


def _mapped(file: BinaryIO, access: int) -> mmap.mmap:
    if not os.fstat(file.fileno()).st_size:
        raise FilterFileError("one of its files is empty")
    return mmap.mmap(file.fileno(), 0, access=access)
