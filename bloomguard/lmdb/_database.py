"""A database handle: py-lmdb's own, with this process's view of the database's filter."""

import contextlib
import weakref
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from bloomguard._common.backoff import Backoff
from bloomguard._common.reports import LookupCounts, StatusLog
from bloomguard._common.sizing import SpoilageCheck
from bloomguard.lmdb._filter_file import FilterFile
from bloomguard.lmdb._kernel import DatabaseCore
from bloomguard.lmdb._ledger import GENERATION, digest_of
from bloomguard.lmdb._sidecar import Sidecar
from bloomguard.lmdb._store import Store
from bloomguard.lmdb._twin import OUTCOMES

if TYPE_CHECKING:
    from bloomguard.lmdb._keeper import Keeper

_NEVER = 2**63 - 1


def raw_handle(db: Any) -> Any:
    """What py-lmdb takes in place of `db`. It rejects other types itself."""
    return db._raw if isinstance(db, Database) else db


class Database(DatabaseCore):
    """What `Environment.open_db` returns. It stays usable across a compaction.

    LMDB closes a handle when its database is dropped, or when the transaction that opened it
    does not commit, and then gives its number to the next database opened. So a handle is
    trusted to mean its name only while it is known to be open.
    """

    _owner: "weakref.ref[Keeper]"  # weak: a handle does not keep its environment open

    def __init__(self, owner: "weakref.ref[Keeper]", name: bytes | None, store: Store) -> None:
        super().__init__()
        self._owner = owner
        self._name = name
        self._key_in_main = None if name is None else store.key_in_main(name)
        self._digest = digest_of(name)
        self._label = _label(name)
        self._bloom: FilterFile | None = None
        self._spoilage = SpoilageCheck()
        self._log = StatusLog(f"{store.path}: filter {self._label}")
        self._has_answered = False
        self._backoff = Backoff()
        self._failure: Exception | None = None  # of the last build
        self._distrust()

    def flags(self, *args: Any) -> Mapping[str, Any]:
        return self._raw.flags(*args)

    @property
    def _trusted(self) -> bool:
        return self._usable_from != _NEVER

    def _distrust(self) -> None:
        self._usable_from = _NEVER
        self._opened_in: object = None  # the uncommitted changes that last opened it

    def _refresh(self) -> None:
        """Take up the filter that the ledger lists now."""
        seen = None
        while (keeper := self._owner()) and seen is not keeper.sidecar:
            seen = keeper.sidecar  # another thread may replace it meanwhile
            self._look_at(seen)

    def _look_at(self, sidecar: Sidecar) -> None:
        ledger, bloom = sidecar.ledger, None
        word, value = GENERATION, ledger.generation  # with no filter, wait for any change
        if (live_word := ledger.live_word(self._digest)) and (token := ledger.words[live_word]):
            with contextlib.suppress(OSError, ValueError):
                bloom = sidecar.open_filter(self._digest, token)
                word, value = live_word, token
        if bloom is not self._bloom:
            self._bloom = bloom
            self._spoilage.restart(self._tally())
        self._watch(ledger, word, value, bloom)

    def _tally(self) -> LookupCounts:
        tally = dict(zip(OUTCOMES, self._counts(), strict=True))
        skipped, found, false_positives = map(tally.pop, ["skipped", "found", "false_positive"])
        return LookupCounts(skipped, found + false_positives, false_positives, tally)

    def _has_let_misses_through(self) -> bool:
        return self._spoilage.false_positives(self._tally()) > 0

    def _is_spoiled(self) -> bool:
        bloom = self._bloom
        return bloom is not None and self._spoilage.is_spoiled(
            bloom.shape, bloom.keys, self._tally()
        )


def _label(name: bytes | None) -> str:
    if name is None:
        return "main"
    return "main (named)" if name == b"main" else name.decode("utf-8", "backslashreplace")
