"""What a write transaction has done, kept until its commit hands it to the filters."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from bloomguard._errors import BloomguardError
from bloomguard.lmdb import _proof
from bloomguard.lmdb._database import Database
from bloomguard.lmdb._ledger import Ledger, digest_of
from bloomguard.lmdb._sidecar import Sidecar
from bloomguard.lmdb._twin import key_bytes

KEYS_HELD = 2**18  # for each database; a longer transaction hands them over as it goes
_MAIN = digest_of(None)


class Changes:
    def __init__(self, parent: "Changes | None", *, writes: bool) -> None:
        self.parent = parent
        self.writes = writes  # False in a read-only child, which keeps nothing that it opens
        self.keys: dict[Database, list[bytes]] = {}
        self.opened: list[Database] = []
        self.dropped: list[Database] = []
        self.certain = False  # that something changed, so that the commit uses up its id
        self.complete = True  # False if keys may have gone anywhere that `keys` does not show
        self.handed_to: set[tuple[Ledger, int]] = set()  # with the ledger's generation then

    def note(self, db: Database, key: Any) -> Any:
        """Call before writing. Returns the key to write: a copy, if the original could change."""
        keys = self.keys.get(db)
        if keys is None:
            if not isinstance(db, Database):
                raise TypeError("invalid type")
            self.complete &= self._trusts(db)
            keys = self.keys[db] = []
        elif len(keys) >= KEYS_HELD:
            self._hand_over_early(db, keys)
        if type(key) is bytes or type(key := key_bytes(key)) is bytes:
            keys.append(key)
        return key

    def note_each(self, db: Database, items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            is_pair = type(item) is tuple and len(item) == 2
            if not is_pair:
                self.complete = False  # py-lmdb's C binding raises; its CFFI one unpacks it
            yield (self.note(db, item[0]), item[1]) if is_pair else item

    def note_put(self, stored: object, overwrite: object, append: object) -> None:
        """A duplicate refused by `dupdata=False` has dirtied its page; other refusals have not."""
        if stored or (overwrite and not append):
            self.certain = True

    def note_drop(self, db: Database) -> None:
        self.complete &= self._trusts(db)
        self.dropped.append(db)
        self.keys.pop(db, None)
        self.complete &= not any(db in changes.keys for changes in self._lineage())
        db._distrust()

    def note_emptied(self, db: Database) -> None:
        self.complete &= self._trusts(db)
        self.keys.setdefault(db, [])

    def note_open(self, db: Database) -> None:
        if self.writes and not self._trusts(db):
            db._opened_in = self
            self.opened.append(db)

    def still_open(self) -> Iterator[Database]:
        return (db for db in self.opened if db._opened_in is self)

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
            db._opened_in = parent
            parent.opened.append(db)

    def record(self, sidecar: Sidecar) -> bool:
        """Update the listed filters. False if they cannot be given every key."""
        if not (self.complete and all(map(self._trusts, self.keys))):
            return False
        if self.handed_to - {(sidecar.ledger, sidecar.ledger.generation)}:
            return False  # a filter was listed after some keys had been handed over
        for db in self.dropped:
            sidecar.ledger.strike_off(db._digest)
        for db, keys in self.keys.items():
            _proof.add_keys(sidecar, db._digest, keys)
        # A write puts its database's name back in the main one, should it have been dropped there.
        if names := [db._key_in_main for db in self.keys if db._key_in_main]:
            _proof.add_keys(sidecar, _MAIN, names)
        return True

    def forget(self) -> None:
        self.keys, self.opened, self.dropped = {}, [], []
        self.certain = False

    def _hand_over_early(self, db: Database, keys: list[bytes]) -> None:
        try:
            if not (keeper := db._owner()):
                raise BloomguardError("the handle's environment is gone")
            sidecar = keeper.sidecar
            with sidecar.commit_lock:
                _proof.add_keys(sidecar, db._digest, keys)
                self.handed_to.add((sidecar.ledger, sidecar.ledger.generation))
        except (OSError, BloomguardError):
            self.complete = False
        keys.clear()

    def _trusts(self, db: Database) -> bool:
        return db._trusted or any(db._opened_in is changes for changes in self._lineage())

    def _lineage(self) -> Iterator["Changes"]:
        yield self
        if self.parent:
            yield from self.parent._lineage()
