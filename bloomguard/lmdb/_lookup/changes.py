"""What a write transaction has done, kept until its commit hands it to the filters."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from bloomguard._errors import BloomguardError
from bloomguard.lmdb._files.filter_store import FilterStore
from bloomguard.lmdb._files.ledger import Ledger, digest_of
from bloomguard.lmdb._lookup import proof
from bloomguard.lmdb._lookup.database_filter import DatabaseFilter
from bloomguard.lmdb._lookup.twin import key_bytes

KEYS_HELD = 2**18  # for each database; a longer transaction hands them over as it goes
_MAIN = digest_of(None)


class Changes:
    def __init__(self, parent: "Changes | None", *, writes: bool) -> None:
        self.parent = parent
        self.writes = writes  # False in a read-only child, which keeps nothing that it opens
        self.keys: dict[DatabaseFilter, list[bytes]] = {}
        self.opened: list[DatabaseFilter] = []
        self.dropped: list[DatabaseFilter] = []
        self.certain = False  # that something changed, so that the commit uses up its id
        self.complete = True  # False if keys may have gone anywhere that `keys` does not show
        self.handed_to: set[tuple[Ledger, int]] = set()  # with the ledger's generation then

    def note(self, db: DatabaseFilter, key: Any) -> Any:
        """Call before writing. Returns the key to write: a copy, if the original could change."""
        keys = self.keys.get(db)
        if keys is None:
            self.complete &= self._trusts(db)
            keys = self.keys[db] = []
        elif len(keys) >= KEYS_HELD:
            self._hand_over_early(db, keys)
        if type(key) is bytes or type(key := key_bytes(key)) is bytes:
            keys.append(key)
        return key

    def note_each(self, db: DatabaseFilter, items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            is_pair = type(item) is tuple and len(item) == 2
            if not is_pair:
                self.complete = False  # py-lmdb's C binding raises; its CFFI one unpacks it
            yield (self.note(db, item[0]), item[1]) if is_pair else item

    def note_put(self, stored: object, overwrite: object, append: object) -> None:
        """A duplicate refused by `dupdata=False` has dirtied its page; other refusals have not."""
        if stored or (overwrite and not append):
            self.certain = True

    def note_drop(self, db: DatabaseFilter) -> None:
        self.complete &= self._trusts(db)
        self.dropped.append(db)
        self.keys.pop(db, None)
        self.complete &= not any(db in changes.keys for changes in self._lineage())
        db.distrust()

    def note_created(self, db: DatabaseFilter) -> None:
        self.dropped.append(db)  # any filter by this name is for a database that is gone
        self.certain = True

    def note_emptied(self, db: DatabaseFilter) -> None:
        self.complete &= self._trusts(db)
        self.keys.setdefault(db, [])

    def note_open(self, db: DatabaseFilter) -> None:
        if self.writes and not self._trusts(db):
            db.opened_in = self
            self.opened.append(db)

    def still_open(self) -> Iterator[DatabaseFilter]:
        return (db for db in self.opened if db.opened_in is self)

    def commit_into(self, parent: "Changes", commit_child: Callable[[], None]) -> None:
        # Keys first: spare ones do no harm, but an interrupt must not leave the parent short.
        for db, keys in self.keys.items():
            held = parent.keys.setdefault(db, [])
            held += keys
            if len(held) >= KEYS_HELD:
                parent._hand_over_early(db, held)
        parent.dropped += self.dropped
        parent.complete &= self.complete
        parent.handed_to |= self.handed_to
        commit_child()
        parent.certain |= self.certain
        for db in self.still_open():
            db.opened_in = parent
            parent.opened.append(db)

    def record(self, files: FilterStore) -> bool:
        """Update the listed filters. False if they cannot be given every key."""
        if not (self.complete and all(map(self._trusts, self.keys))):
            return False
        if self.handed_to - {(files.ledger, files.ledger.generation)}:
            return False  # a filter was listed after some keys had been handed over
        for db in self.dropped:
            files.ledger.unlist(db.digest)
        for db, keys in self.keys.items():
            proof.add_keys(files, db.digest, keys)
        # A write puts its database's name back in the main one, should it have been dropped there.
        if names := [db.key_in_main for db in self.keys if db.key_in_main]:
            proof.add_keys(files, _MAIN, names)
        return True

    def forget(self) -> None:
        self.keys, self.opened, self.dropped = {}, [], []
        self.certain = False

    def _hand_over_early(self, db: DatabaseFilter, keys: list[bytes]) -> None:
        try:
            if not (owner := db.owner()):
                raise BloomguardError("the handle's environment is gone")
            files = owner.files
            with files.commit_lock:
                proof.add_keys(files, db.digest, keys)
                self.handed_to.add((files.ledger, files.ledger.generation))
        except (OSError, BloomguardError):
            self.complete = False
        keys.clear()

    def _trusts(self, db: DatabaseFilter) -> bool:
        return db.trusted or any(db.opened_in is changes for changes in self._lineage())

    def _lineage(self) -> Iterator["Changes"]:
        yield self
        if self.parent:
            yield from self.parent._lineage()
