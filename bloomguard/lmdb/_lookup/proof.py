"""Why "absent" is true.

Invariant: a filter that the ledger lists as live holds every key of its database in every
snapshot whose transaction id is from the filter's `since` to the ledger's `covered`.

- `commit` moves `covered` on by one id, and only once that commit's keys are in every listed
  filter. Any other commit leaves `covered` behind for good, and with it all the filters.
- `list_draft` lists a filter before its scan starts. A key at or after the scan's last snapshot
  was either there throughout, so the scan met it, or was committed since, so a writer added it.
- `covered` jumps only in `list_draft`, after every filter has been unlisted.

All of this happens under the commit lock. Lookups take no lock: see `doubt`.
"""

import contextlib
from collections.abc import Callable

from bloomguard._common.reports import logger
from bloomguard._errors import BloomguardError
from bloomguard.filter._bloom import BloomFilter
from bloomguard.lmdb._files.filter_file import FilterFile
from bloomguard.lmdb._files.filter_store import FilterStore
from bloomguard.lmdb._files.ledger import Ledger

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
    files: FilterStore,
    txn_id: int,
    record_keys: Callable[[FilterStore], bool],
    commit_store: Callable[[], None],
    newest_id: Callable[[], int],
) -> None:
    """Commit a transaction that is known to have changed the store.

    One that changed nothing uses up no id: the next writer, perhaps unguarded, gets the same one.
    """

    def record_and_commit() -> None:
        try:
            recorded = files.ledger.covered == txn_id - 1 and record_keys(files)
        except Exception as error:  # the write must go through: it counts as an unguarded one
            logger.debug("a commit did not reach the filters: %s", error)
            recorded = False
        commit_store()
        if recorded and newest_id() >= txn_id:
            files.ledger.covered = txn_id

    # LMDB lets the next writer in before `covered` moves. This lock holds it back.
    if not files.commit_lock.run(record_and_commit):
        commit_store()


def add_keys(files: FilterStore, digest: bytes, keys: list[bytes]) -> None:
    """Put keys in a database's listed filters, or unlist those. Needs the commit lock."""
    for token in filter(None, files.ledger.listed(digest)):
        try:
            files.open_filter(digest, token).add(keys)
        except (OSError, ValueError):  # the file is gone or bad, or the keys have another width
            files.ledger.unlist(digest)
            return


def list_draft(files: FilterStore, draft: FilterFile, visible_id: Callable[[], int]) -> None:
    """From now on guarded writers add to `draft`, so its scan may start."""
    with files.commit_lock:
        snapshot = visible_id()
        if snapshot != files.ledger.covered:
            files.ledger.unlist_all()
            files.free_unlisted(keep=draft.token)
            files.ledger.covered = snapshot
        files.ledger.list_draft(draft.digest, draft.token)


def check_draft(files: FilterStore, draft: FilterFile, snapshot: int) -> None:
    """Raise unless `draft` was given every key committed up to `snapshot`."""
    ledger = files.ledger
    # A guarded writer may be between its commit and moving `covered`: wait for it.
    with files.commit_lock if snapshot > ledger.covered else contextlib.nullcontext():
        if snapshot > ledger.covered or ledger.listed(draft.digest).draft != draft.token:
            raise OvertakenError(
                "an unguarded writer committed during the scan: open the store with "
                "bloomguard.lmdb in every process that writes, or pause that writer"
            )


def publish(
    files: FilterStore, draft: FilterFile, scanned: BloomFilter, keys: int, last_snapshot: int
) -> None:
    """Make `draft` the live filter, now that `scanned` holds the keys of a finished scan."""
    with files.commit_lock:
        check_draft(files, draft, last_snapshot)
        draft.complete(scanned, keys, since=last_snapshot)
        files.ledger.promote_draft(draft.digest)
