"""The lookup path in Python: the reference for _speedups.c, and the fallback without it."""

from typing import TYPE_CHECKING, Any, Self

from bloomguard.lmdb._filter_file import FilterFile
from bloomguard.lmdb._ledger import Ledger
from bloomguard.lmdb._proof import doubt, snapshot_of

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


class DatabaseCore:
    """Judges keys against one database's filter, and counts the outcomes."""

    _raw: "lmdb._Database"
    _owner: object  # the same for all the databases of an environment
    _enabled: bool
    _usable_from: int  # on the environment's clock: LMDB raises in older transactions

    def __init__(self) -> None:
        self.__counts = dict.fromkeys(OUTCOMES, 0)

    def _watch(self, ledger: Ledger, word: int, value: int, bloom: FilterFile | None, /) -> None:
        """Use `bloom` while that word of the ledger has that value. Then call `_refresh`."""
        self.__view = (ledger, word, value, bloom)

    def _refresh(self) -> None:
        raise NotImplementedError

    def _counts(self) -> tuple[int, ...]:
        return tuple(self.__counts.values())

    def _count(self, outcome: str) -> None:
        self.__counts[outcome] += 1

    def _judge(self, key: object, snapshot: int, born: int) -> str:
        """Returns "skipped" if the key is absent, "found" if it may be present, or the doubt."""
        if not self._enabled:
            return "disabled"
        if snapshot == NO_SNAPSHOT:
            return "write_transaction"
        if born < self._usable_from:
            return "old_snapshot"
        ledger, word, value, bloom = self.__view
        if ledger.words[word] != value:
            self._refresh()
            ledger, word, value, bloom = self.__view
        if bloom is None:
            return "no_filter"
        if why := doubt(ledger, bloom, snapshot):
            return why
        key = key_bytes(key)
        if type(key) is not bytes or not key or bloom.key_width not in (0, len(key)):
            return "key_width"
        return "found" if key in bloom.filter else "skipped"


class TransactionCore:
    __slots__ = ("_born", "_db", "_raw", "_snapshot", "env")

    env: Any
    _raw: "lmdb.Transaction[Any]"
    _db: Any
    _snapshot: int
    _born: int

    def get(self, key: Any, default: Any = None, db: Any = None) -> Any:
        """The value of `key`, or `default`. An absent key is usually answered from memory."""
        if db is None:
            db = self._db
        elif not isinstance(db, DatabaseCore):
            raise TypeError("invalid type")
        if db._owner is not self._db._owner:
            return self._raw.get(key, default, db._raw)  # raises
        outcome = db._judge(key, self._snapshot, self._born)
        value = None if outcome == "skipped" else self._raw.get(key, None, db._raw)
        db._count("false_positive" if outcome == "found" and value is None else outcome)
        return default if value is None else value

    def __enter__(self) -> Self:
        self._raw.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._snapshot = NO_SNAPSHOT
        self._raw.abort()  # a reader's commit is the same; writers override this


class EnvironmentCore:
    __slots__ = ("__ids", "_clock", "_main", "_reader", "_transaction_type")

    _reader: "lmdb.Environment | None"  # None while a compaction swaps the data file
    _main: Any
    _clock: int
    _transaction_type: type[TransactionCore]

    def _watch_ids(self, ids: memoryview | None, /) -> None:
        """The store's newest transaction id is the first or the last word of `ids`."""
        self.__ids = ids

    def _begin(self, db: Any, parent: Any, write: Any, buffers: Any, /) -> Any:
        raise NotImplementedError

    def begin(
        self, db: Any = None, parent: Any = None, write: bool = False, buffers: bool = False
    ) -> Any:
        """Start a transaction, as py-lmdb does."""
        reader, born = self._reader, self._clock
        chosen = self._main if db is None else db
        if write or parent is not None or reader is None or not isinstance(chosen, DatabaseCore):
            return self._begin(db, parent, write, buffers)
        try:
            raw = reader.begin(chosen._raw, None, False, buffers)  # type: ignore[call-overload]
        except Exception:  # perhaps because of a scan or a compaction: `_begin` waits for them
            raw = None
        if raw is None or self._reader is not reader:
            del raw
            return self._begin(db, parent, write, buffers)
        txn = TransactionCore.__new__(self._transaction_type)
        txn.env, txn._raw, txn._db, txn._born = self, raw, chosen, born
        ids = self.__ids
        txn._snapshot = snapshot_of(raw.id(), 0 if ids is None else max(ids[0], ids[-1]))
        return txn

    def get(self, key: Any, default: Any = None, db: Any = None) -> Any:
        """The value of `key` now, or `default`. An absent key usually needs no transaction."""
        chosen, ids = self._main if db is None else db, self.__ids
        if (
            ids is not None
            and isinstance(chosen, DatabaseCore)
            and chosen._owner is self._main._owner
            and chosen._judge(key, max(ids[0], ids[-1]), self._clock) == "skipped"
        ):
            chosen._count("skipped")
            return default
        with self.begin(db) as txn:
            return txn.get(key, default)
