"""Why "absent" is true.

Invariant: a filter that the ledger lists as live holds every key of its database in every
snapshot whose transaction id is from the filter's `since` to the ledger's `covered`.

- `commit` moves `covered` on by one id, and only once that commit's keys are in every listed
  filter. Any other commit leaves `covered` behind for good, and with it all the filters.
- `list_draft` lists a filter before its scan starts. A key at or after the scan's last snapshot
  was either there throughout, so the scan met it, or was committed since, so a writer added it.
- `covered` jumps only in `list_draft`, after every filter has been struck off.

All of this happens under the commit lock. Lookups take no lock: see `doubt`.
"""

import contextlib
from collections.abc import Callable

from bloomguard._common.reports import logger
from bloomguard._errors import BloomguardError
from bloomguard.filter._bloom import BloomFilter
from bloomguard.lmdb._filter_file import FilterFile
from bloomguard.lmdb._ledger import Ledger
from bloomguard.lmdb._sidecar import Sidecar

_NEVER_COVERED = 2**63 - 1


class OvertakenError(BloomguardError):
    """The store changed under a scan, as by an unguarded commit. Another try may succeed."""


def doubt(ledger: Ledger, bloom: FilterFile | None, snapshot: int) -> str | None:
    """Why `bloom` may not answer for this snapshot, or None if it may. _speedups.c agrees."""
    covered = ledger.covered  # first: if the filter is still listed after, it has those commits
    if bloom is None or ledger.listed(bloom.digest).live != bloom.token:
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


def commit(
    sidecar: Sidecar,
    txn_id: int,
    record_keys: Callable[[Sidecar], bool],
    commit_store: Callable[[], None],
    newest_id: Callable[[], int],
) -> None:
    """Commit a transaction that is known to have changed the store.

    One that changed nothing uses up no id: the next writer, perhaps unguarded, gets the same one.
    """

    def record_and_commit() -> None:
        try:
            recorded = sidecar.ledger.covered == txn_id - 1 and record_keys(sidecar)
        except Exception as error:  # the write must go through: it counts as an unguarded one
            logger.debug("a commit did not reach the filters: %s", error)
            recorded = False
        commit_store()
        if recorded and newest_id() >= txn_id:
            sidecar.ledger.covered = txn_id

    # LMDB lets the next writer in before `covered` moves. This lock holds it back.
    if not sidecar.commit_lock.run(record_and_commit):
        commit_store()


def add_keys(sidecar: Sidecar, digest: bytes, keys: list[bytes]) -> None:
    """Put keys in a database's listed filters, or strike those off. Needs the commit lock."""
    for token in filter(None, sidecar.ledger.listed(digest)):
        try:
            sidecar.open_filter(digest, token).add(keys)
        except (OSError, ValueError):  # the file is gone or bad, or the keys have another width
            sidecar.ledger.strike_off(digest)
            return


def list_draft(sidecar: Sidecar, draft: FilterFile, visible_id: Callable[[], int]) -> None:
    """From now on guarded writers add to `draft`, so its scan may start."""
    with sidecar.commit_lock:
        snapshot = visible_id()
        if snapshot != sidecar.ledger.covered:
            sidecar.ledger.strike_off_all()
            sidecar.sweep(keep=draft.token)
            sidecar.ledger.covered = snapshot
        sidecar.ledger.list_draft(draft.digest, draft.token)


def check_draft(sidecar: Sidecar, draft: FilterFile, snapshot: int) -> None:
    """Raise unless `draft` was given every key committed up to `snapshot`."""
    ledger = sidecar.ledger
    # A guarded writer may be between its commit and moving `covered`: wait for it.
    with sidecar.commit_lock if snapshot > ledger.covered else contextlib.nullcontext():
        if snapshot > ledger.covered or ledger.listed(draft.digest).draft != draft.token:
            raise OvertakenError(
                "an unguarded writer committed during the scan: open the store with "
                "bloomguard.lmdb in every process that writes, or pause that writer"
            )


def publish(
    sidecar: Sidecar, draft: FilterFile, scanned: BloomFilter, keys: int, last_snapshot: int
) -> None:
    """Make `draft` the live filter, now that `scanned` holds the keys of a finished scan."""
    with sidecar.commit_lock:
        check_draft(sidecar, draft, last_snapshot)
        draft.complete(scanned, keys, since=last_snapshot)
        sidecar.ledger.promote_draft(draft.digest)
