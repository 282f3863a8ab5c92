"""What a write transaction has done, and how that reaches the filters.

Its keys go into the listed filters after the commit, or sooner if one of its own lookups needs
them there. Keys that are never committed do a filter no harm. A draft that is listed after some
keys were handed over lacks them, so all are handed over again whenever the generation has moved.
"""

import functools
from collections.abc import Callable
from itertools import compress, repeat
from operator import is_
from typing import Any

from bloomguard.lmdb._files.commit_lock import WRITER_PATIENCE
from bloomguard.lmdb._files.failures import Attempt
from bloomguard.lmdb._files.filter_store import FilterStore
from bloomguard.lmdb._files.store import RawTransaction
from bloomguard.lmdb._lookup import proof
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.kernel import ChangesCore
from bloomguard.lmdb._lookup.store_filters import StoreFilters
from bloomguard.lmdb._lookup.twin_state import key_bytes

_ITEMS_AT_ONCE = 2048  # of `written`, under the commit lock; recording.h repeats it
_MANY_DELETES = 4096  # enough to ask whether the filters should shrink; recording.h repeats it


class Changes(ChangesCore):
    """The C kernel makes these without `__init__`, so the rest has its defaults in the class."""

    filters: StoreFilters
    _ancestors: tuple["Changes", ...] = ()  # the parent first
    _writes = True  # False in a read-only child, which keeps nothing that it opens
    _opened: tuple[DatabaseFilter, ...] = ()
    _dropped: tuple[DatabaseFilter, ...] = ()

    def __init__(self, filters: StoreFilters) -> None:
        self.filters, self.written = filters, []

    def child(self, *, writes: bool) -> "Changes":
        """It adds to our own list of keys, whether it will commit or not."""
        child = Changes(self.filters)
        child.written, child._ancestors = self.written, (self, *self._ancestors)
        child._writes = writes
        self.in_doubt = child.in_doubt = child.unusual = True
        return child

    @property
    def _root(self) -> "Changes":
        return self._ancestors[-1] if self._ancestors else self

    @functools.cached_property
    def _identity(self) -> object:
        """What a handle keeps of us. A reference would make a cycle that holds the store open."""
        return object()

    def note(self, db: DatabaseFilter, key: Any) -> Any:
        """Call before writing. Returns the key to write: a copy, if the original could change."""
        is_bytes = type(key) is bytes or type(key := key_bytes(key)) is bytes
        if is_bytes and self._note_database(db):
            self.written += db, key
        return key

    def note_pair(self, db: DatabaseFilter, item: Any) -> Any:
        """Like `note`, for an item of `putmulti`."""
        if type(item) is tuple and len(item) == 2:
            return self.note(db, item[0]), item[1]
        self._root.incomplete = True  # py-lmdb's C binding raises; its CFFI one unpacks it
        return item

    def _note_database(self, db: DatabaseFilter) -> bool:
        """Call before adding keys to `written`. False for another environment's database."""
        if db.owner() is not self.filters:
            return False
        if not (db.trusted or self._trusts(db)):
            self._root.incomplete = True
        if len(self.written) >= 2 * self.filters.keys_held:
            self._root._discard_keys()
        if db is not self.last_written:
            # A write puts the name back in the main database, should it have been dropped there.
            self.written += db.entry_in_main or ()
            self.last_written = db
        return True

    def _discard_keys(self) -> None:
        if not self.hand_over():
            self.incomplete = True
        self.has_discarded, self.given = True, 0
        self.written.clear()

    def note_put(
        self, db: DatabaseFilter, stored: object, overwrite: object, append: object
    ) -> None:
        """LMDB refuses a value after it has dirtied the page, but a key before."""
        if stored or (
            overwrite in (None, True) and (append in (None, False) or db.raw.flags()["dupsort"])
        ):
            self.certain = True

    def note_drop(self, db: DatabaseFilter) -> None:
        # LMDB closes the handle at once, so a parent that wrote through it is left with a bad one.
        if not self._trusts(db) or (self._ancestors and db in self.written[::2]):
            self._root.incomplete = True
        self._dropped, self.unusual = (*self._dropped, db), True
        db.distrust()

    def note_created(self, db: DatabaseFilter) -> None:
        self._dropped += (db,)  # any filter by this name is for a database that is gone
        self.certain = self.unusual = True

    def note_emptied(self, db: DatabaseFilter) -> None:
        self._note_database(db)
        self.filters.deletes += _MANY_DELETES

    def note_open(self, db: DatabaseFilter) -> None:
        if self._writes and not self._trusts(db):
            db.opened_in = self._identity
            self._opened, self.unusual = (*self._opened, db), True

    def _still_open(self) -> list[DatabaseFilter]:
        return [db for db in self._opened if db.opened_in is self._identity]

    def _trusts(self, db: DatabaseFilter) -> bool:
        return db.trusted or db.opened_in in [one._identity for one in (self, *self._ancestors)]

    def commit(self, txn: RawTransaction) -> None:
        if self._ancestors:
            return self._commit_into(self._ancestors[0], txn)
        txn_id = txn.id()
        if self.in_doubt and not self.certain:
            self.certain = self._differs_from_snapshot(txn)
        if self.certain and (files := self.filters.files):
            files.ledger.announce(txn_id)
        txn.commit()
        self.after_commit(txn_id)

    def _differs_from_snapshot(self, txn: RawTransaction) -> bool:
        """A write that raised may have done part of its work."""
        written = [db.raw for db in set(self.written[::2]) if db.trusted]
        with Attempt(), self.filters.store.reading() as before:
            is_snapshot = before.id() == txn.id() - 1
            return is_snapshot and any(txn.stat(db) != before.stat(db) for db in written)
        return False

    def _commit_into(self, parent: "Changes", txn: RawTransaction) -> None:
        parent._dropped += self._dropped  # first: an interrupt must not leave the parent short
        parent.unusual = True
        txn.commit()
        parent.certain |= self.certain
        for db in self._still_open():
            db.opened_in = parent._identity
            parent._opened += (db,)

    def after_commit(self, txn_id: int) -> None:
        """A commit that changed nothing uses no id: the next writer, perhaps unguarded, gets it."""
        filters = self.filters
        if self.certain:
            filters.look_for_files()
            if (files := filters.files) and self._record(files, txn_id):
                proof.let_earlier_writers_cover(files.ledger, txn_id)
            elif files:
                files.ledger.give_up(txn_id)
        if self._opened:
            filters.trust(self._still_open())
        if filters.deletes >= _MANY_DELETES:
            filters.deletes = 0
            for db in filters.guarded():
                db.review()

    def _record(self, files: FilterStore, txn_id: int) -> bool:
        def finish() -> None:
            for db in self._dropped:
                files.ledger.unlist(db.digest)
            proof.cover(files.ledger, txn_id)

        with Attempt():
            return self.filters.store.newest_id() >= txn_id and self._give_all(files, finish)
        return False

    def hand_over(self) -> bool:
        """Put the keys so far in the listed filters. False if that cannot be done now."""
        with Attempt():
            return (files := self.filters.files) is not None and self._give_all(files, None)
        return False

    def _give_all(self, files: FilterStore, finish: Callable[[], None] | None) -> bool:
        """`finish` runs under the same hold of the commit lock as the last keys."""

        def give_some() -> bool:
            if self.generation != (generation := files.ledger.generation):
                self.incomplete |= self.has_discarded
                self.given, self.generation = 0, generation
            items = self.written[self.given : self.given + _ITEMS_AT_ONCE]
            for db, keys in _by_database(items):
                self.incomplete |= not (self._trusts(db) or db in self._dropped)
                proof.add_keys(files, db.digest, keys)
            self.given += len(items)
            is_done = self.given == len(self.written)
            if is_done and finish and not self.incomplete:
                finish()
            return is_done

        for db in set(self.written[self.given :: 2]):
            db.refresh()  # maps new files outside the lock, and lets the C kernel take over again
        while not (self.incomplete or files.commit_lock.run(give_some, WRITER_PATIENCE)):
            pass
        return not self.incomplete


def _by_database(items: list[Any]) -> list[tuple[DatabaseFilter, list[bytes]]]:
    filters, keys = items[::2], items[1::2]
    return [(db, list(compress(keys, map(is_, filters, repeat(db))))) for db in set(filters)]
