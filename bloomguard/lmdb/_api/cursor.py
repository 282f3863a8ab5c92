"""Cursors. Their moves, `getmulti` and writes of one key are in the kernel."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from types import GenericAlias
from typing import Any, Self

from bloomguard.lmdb._api.database import Database, filter_of
from bloomguard.lmdb._api.transaction import Transaction, changes_of
from bloomguard.lmdb._lookup.kernel import CursorCore


class Cursor(CursorCore):
    """py-lmdb's Cursor, with its methods and errors. `getmulti` skips LMDB for most absent keys."""

    __slots__ = ()
    __class_getitem__ = classmethod(GenericAlias)  # type: ignore[var-annotated]

    db: Database
    txn: Transaction

    def __new__(cls, db: Database, txn: Transaction) -> "Cursor":
        if db is None or not isinstance(txn, Transaction):
            raise TypeError("db and txn must come from bloomguard.lmdb")
        cursor: Cursor = txn.cursor(db)
        return cursor

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return self.iternext()  # type: ignore[attr-defined, no-any-return]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._raw.close()

    def putmulti(
        self,
        items: Iterable[tuple[Any, Any]],
        dupdata: bool = True,
        overwrite: bool = True,
        append: bool = False,
    ) -> tuple[int, int]:
        if (changes := changes_of(self.txn)) is None:
            return self._raw.putmulti(items, dupdata, overwrite, append)  # LMDB refuses
        db, noted = filter_of(self.db), map(self._note_pair, items)

        def first_pair() -> Iterator[tuple[Any, Any]]:
            for pair in islice(noted, 1):
                yield pair
                changes.note_put(db, False, overwrite, append)  # now, since a later pair may raise

        try:
            pairs = chain(first_pair(), noted)
            consumed, added = self._raw.putmulti(pairs, dupdata, overwrite, append)
        except BaseException:
            changes.in_doubt = True
            raise
        if added:
            changes.certain = True
        return consumed, added
