"""Why "absent" is true.

Invariant: a filter that the ledger lists as live holds every key of its database in every
snapshot whose transaction id is from the filter's `since` to the ledger's `covered`.

- After its commit, a guarded writer puts its keys in every listed filter and calls `cover`.
  `covered` moves only over ids that were recorded so. Any other commit stops it for good.
- `list_draft` lists a filter before its scan starts. A key at or after the scan's last snapshot
  was either there throughout, so the scan met it, or was committed since, so a writer added it.
- `covered` jumps only in `list_draft`, after every filter has been unlisted.

All of this happens under the commit lock. Lookups take no lock: see `doubt`. A write transaction
is judged by the snapshot that it began on, once its own keys are in the filter: see changes.py.
"""

import functools
import os

from bitarray import bitarray

from bloomguard._errors import BloomguardError
from bloomguard._runtime.waiting import wait_until
from bloomguard.lmdb._files.failures import Attempt
from bloomguard.lmdb._files.filter_file import FilterFile
from bloomguard.lmdb._files.filter_store import FilterStore
from bloomguard.lmdb._files.ledger import Ledger
from bloomguard.lmdb._files.store import Store

_NEVER_COVERED = 2**63 - 1
_SECONDS_FOR_A_WRITER = 0.5  # to record its commit; after that it is taken for dead
_BITS_MERGED_AT_ONCE = 2**20
_COMMITS_THAT_YIELD = 8  # so that a dead writer costs no more than these; ledger.h repeats it


class OvertakenError(BloomguardError):
    """The store changed under a scan, as by an unguarded commit. Another try may succeed."""


def doubt(ledger: Ledger, bloom: FilterFile, snapshot: int) -> str | None:
    """Why `bloom` may not answer for this snapshot, or None if it may. verdict.h agrees."""
    covered = ledger.covered  # first: if the filter is still listed after, it has those commits
    if ledger.listed(bloom.digest).live != bloom.token:
        return "no_filter"
    if snapshot > covered:
        return "unseen_commit"
    if snapshot < bloom.since:
        return "old_snapshot"  # it may hold keys that were deleted before the scan
    return None


def snapshot_of(txn_id: int, newest_id: int) -> int:
    """The id to judge a reader by, given the store's newest id just after the reader began.

    A reader copies the meta page of its id's parity. Two commits on, that page is another one's.
    """
    return txn_id if newest_id <= txn_id + 1 else _NEVER_COVERED


def add_keys(files: FilterStore, digest: bytes, keys: list[bytes]) -> None:
    """Put keys in a database's listed filters, or unlist those. Needs the commit lock."""
    for token in filter(None, files.ledger.listed(digest)):
        with Attempt():  # the file may be gone, or bad
            if (bloom := files.open_filter(digest, token)).fits(keys):
                bloom.add(keys)
                continue
        files.ledger.unlist(digest)
        return


def cover(ledger: Ledger, txn_id: int) -> None:
    """The id was committed, and its keys are in every listed filter. Needs the commit lock.

    LMDB has let the next writer in by now, so ids can arrive here out of order.
    """
    ledger.mark_recorded(txn_id)
    _advance(ledger)


def _advance(ledger: Ledger) -> None:
    while ledger.is_recorded(ledger.covered + 1):
        ledger.covered += 1


def let_earlier_writers_cover(ledger: Ledger, txn_id: int) -> None:
    """Call after `cover`. On a busy core, each writer preempts the one that let it in.

    That one has committed but not covered, and no filter would answer until its next time slice.
    """
    is_just_behind = 0 < txn_id - ledger.covered <= _COMMITS_THAT_YIELD
    if is_just_behind and ledger.may_reach(txn_id) and hasattr(os, "sched_yield"):
        os.sched_yield()


def wait_until_covered(ledger: Ledger, snapshot: int) -> bool:
    """False at once after an unguarded commit. A guarded writer is given time to `cover`."""

    def look() -> bool | None:
        is_hopeful = ledger.may_reach(snapshot)
        if ledger.covered >= snapshot:
            return True
        return None if is_hopeful else False

    if (at_once := look()) is not None:
        return at_once
    if not (is_covered := wait_until(look, _SECONDS_FOR_A_WRITER)):
        ledger.give_up(ledger.covered + 1)  # so that nobody waits for it again
    return is_covered


def list_draft(files: FilterStore, draft: FilterFile, store: Store) -> None:
    """From now on guarded writers add to `draft`, so its scan may start."""
    ledger, snapshot = files.ledger, store.visible_id()
    wait_until_covered(ledger, snapshot)

    def list_it() -> None:
        has_gone_back = ledger.covered > store.newest_id()  # the data file was overwritten
        if has_gone_back or ledger.covered < snapshot:
            ledger.unlist_all()
            if has_gone_back:
                ledger.forget_marks()
            ledger.covered = snapshot
            _advance(ledger)
        ledger.list_draft(draft.digest, draft.token)

    files.commit_lock.run(list_it)


def check_draft(ledger: Ledger, draft: FilterFile, snapshot: int) -> None:
    """Raise unless `draft` was given every key committed up to `snapshot`."""
    if not wait_until_covered(ledger, snapshot) or ledger.listed(draft.digest).draft != draft.token:
        raise OvertakenError(
            "an unguarded writer committed during the scan: open the store with "
            "bloomguard.lmdb in every process that writes, or pause that writer"
        )


def publish(
    files: FilterStore, draft: FilterFile, scanned: bitarray, keys: int, last_snapshot: int
) -> None:
    """Make `draft` the live filter, now that `scanned` holds the bits of a finished scan."""
    for start in range(0, len(scanned), _BITS_MERGED_AT_ONCE):
        piece = slice(start, start + _BITS_MERGED_AT_ONCE)
        files.commit_lock.run(functools.partial(draft.merge, scanned, piece))

    def promote() -> None:
        check_draft(files.ledger, draft, last_snapshot)
        draft.complete(keys, since=last_snapshot)
        files.ledger.promote_draft(draft.digest)

    files.commit_lock.run(promote)
