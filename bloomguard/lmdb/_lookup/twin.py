"""The lookup path in Python: the reference for _speedups.c, and the fallback without it."""

from typing import TYPE_CHECKING, Any, Self

from bloomguard.lmdb._files.filter_file import FilterFile
from bloomguard.lmdb._files.ledger import Ledger
from bloomguard.lmdb._lookup.proof import doubt, snapshot_of

if TYPE_CHECKING:
    import lmdb

# What can become of a lookup. _speedups.c counts in the same order.
OUTCOMES = (
    *("skipped", "found", "false_positive"),
    *("disabled", "write_transaction", "no_filter", "unseen_commit", "old_snapshot", "key_width"),
)
NO_SNAPSHOT = -1  # a write transaction, or one that has ended


def key_bytes(key: Any) -> Any:
    """The bytes that LMDB sees in `key`, copied. What it would reject comes back as it is."""
    try:
        return b"".join((key,))  # asks for the buffer just as py-lmdb does
    except TypeError:
        return key


class FilterCore:
    """Judges keys against one database's filter, and counts the outcomes."""

    raw: "lmdb._Database"
    owner: object  # the same for all the databases of an environment
    enabled: bool
    usable_from: int  # on the store's clock: LMDB raises in older transactions

    def __init__(self) -> None:
        self.__counts = dict.fromkeys(OUTCOMES, 0)

    def watch(self, ledger: Ledger, word: int, value: int, bloom: FilterFile | None, /) -> None:
        """Use `bloom` while that word of the ledger has that value. Then call `refresh`."""
        self.__view = (ledger, word, value, bloom)

    def refresh(self) -> None:
        raise NotImplementedError

    def counts(self) -> tuple[int, ...]:
        return tuple(self.__counts.values())

    def count(self, outcome: str) -> None:
        self.__counts[outcome] += 1

    def judge(self, key: object, snapshot: int, began_at: int) -> str:
        """Returns "skipped" if the key is absent, "found" if it may be present, or the doubt."""
        if not self.enabled:
            return "disabled"
        if snapshot == NO_SNAPSHOT:
            return "write_transaction"
        if began_at < self.usable_from:
            return "old_snapshot"
        ledger, word, value, bloom = self.__view
        if ledger.words[word] != value:
            self.refresh()
            ledger, word, value, bloom = self.__view
        if bloom is None:
            return "no_filter"
        if why := doubt(ledger, bloom, snapshot):
            return why
        key = key_bytes(key)
        if type(key) is not bytes or not key or bloom.key_width not in (0, len(key)):
            return "key_width"
        return "found" if key in bloom.filter else "skipped"


class StoreCore:
    """What a lookup needs to know of its store."""

    raw: "lmdb.Environment | None"  # None while a compaction swaps the data file
    clock: int  # ticks whenever a handle is opened, or all transactions are ended

    def watch_ids(self, ids: memoryview | None, /) -> None:
        """The store's newest transaction id is the first or the last word of `ids`."""
        self.__ids = ids

    def mapped_id(self) -> int | None:
        return None if (ids := self.__ids) is None else max(ids[0], ids[-1])


class DatabaseCore:
    __slots__ = ("_filter",)

    _filter: Any


def filter_of(db: Any) -> Any:
    """The filter behind a database handle. Anything else is refused as py-lmdb refuses it."""
    if not isinstance(db, DatabaseCore):
        raise TypeError("invalid type")
    return db._filter


class TransactionCore:
    __slots__ = ("_began_at", "_db", "_raw", "_snapshot", "env")

    env: Any
    _raw: "lmdb.Transaction[Any]"
    _db: Any
    _snapshot: int
    _began_at: int

    def get(self, key: Any, default: Any = None, db: Any = None) -> Any:
        """The value of `key`, or `default`. An absent key is usually answered from memory."""
        db = filter_of(self._db if db is None else db)
        if db.owner is not filter_of(self._db).owner:
            return self._raw.get(key, default, db.raw)  # raises
        outcome = db.judge(key, self._snapshot, self._began_at)
        value = None if outcome == "skipped" else self._raw.get(key, None, db.raw)
        db.count("false_positive" if outcome == "found" and value is None else outcome)
        return default if value is None else value

    def __enter__(self) -> Self:
        self._raw.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._snapshot = NO_SNAPSHOT
        self._raw.abort()  # a reader's commit is the same; writers override this


class EnvironmentCore:
    __slots__ = ("_filters", "_main", "_transaction_type")

    _filters: Any
    _main: Any
    _transaction_type: type[TransactionCore]

    def _begin(self, db: Any, parent: Any, write: Any, buffers: Any, /) -> Any:
        raise NotImplementedError

    def begin(
        self, db: Any = None, parent: Any = None, write: bool = False, buffers: bool = False
    ) -> Any:
        """Start a transaction, as py-lmdb does."""
        reader, began_at = self._filters.raw, self._filters.clock
        chosen = self._main if db is None else db
        if write or parent is not None or reader is None or not isinstance(chosen, DatabaseCore):
            return self._begin(db, parent, write, buffers)
        try:
            raw = reader.begin(filter_of(chosen).raw, None, False, buffers)
        except Exception:  # perhaps because of a scan or a compaction: `_begin` waits for them
            raw = None
        if raw is None or self._filters.raw is not reader:
            del raw
            return self._begin(db, parent, write, buffers)
        txn = TransactionCore.__new__(self._transaction_type)
        txn.env, txn._raw, txn._db, txn._began_at = self, raw, chosen, began_at
        txn._snapshot = snapshot_of(raw.id(), self._filters.mapped_id() or 0)
        return txn

    def get(self, key: Any, default: Any = None, db: Any = None) -> Any:
        """The value of `key` now, or `default`. An absent key usually needs no transaction."""
        chosen = filter_of(self._main if db is None else db)
        newest = self._filters.mapped_id()
        if (
            newest is not None
            and chosen.owner is filter_of(self._main).owner
            and chosen.judge(key, newest, self._filters.clock) == "skipped"
        ):
            chosen.count("skipped")
            return default
        with self.begin(db) as txn:
            return txn.get(key, default)
