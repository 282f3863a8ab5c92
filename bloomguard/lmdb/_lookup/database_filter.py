"""This process's view of one database's filter."""

import weakref
from typing import Protocol

from bloomguard._common.reports import LookupCounts
from bloomguard._common.sizing import SpoilageCheck
from bloomguard.lmdb._files.failures import Attempt
from bloomguard.lmdb._files.filter_file import FilterFile
from bloomguard.lmdb._files.filter_store import FilterStore
from bloomguard.lmdb._files.ledger import GENERATION, digest_of
from bloomguard.lmdb._files.store import Store
from bloomguard.lmdb._lookup.kernel import FilterCore
from bloomguard.lmdb._lookup.twin_state import OUTCOMES

FEW_MISSES = 256  # fewer repay no filter, however small
_NEVER = 2**63 - 1


class Owner(Protocol):
    files: FilterStore | None
    by_name: dict[bytes | None, "DatabaseFilter"]

    def review(self, db: "DatabaseFilter") -> None: ...


class DatabaseFilter(FilterCore):
    """The filter that the ledger lists for a database, and whether its handle can be trusted.

    LMDB closes a handle when its database is dropped, or when the transaction that opened it
    does not commit, and then gives its number to the next database opened. So a handle is
    trusted to mean its name only while it is known to be open.
    """

    owner: "weakref.ref[Owner]"  # weak: a handle does not keep its environment open

    def __init__(self, owner: Owner, name: bytes | None, store: Store) -> None:
        super().__init__()
        self.owner = weakref.ref(owner)
        self.name = name
        self.entry_in_main = (
            None if name is None else (owner.by_name[None], store.key_in_main(name))
        )
        self.misses, self.review_at = 0, FEW_MISSES
        self.digest = digest_of(name)
        self.label = label_of(name)
        self.bloom: FilterFile | None = None
        self._spoilage = SpoilageCheck()
        self.distrust()

    @property
    def trusted(self) -> bool:
        return self.usable_from != _NEVER

    def distrust(self) -> None:
        self.usable_from = _NEVER
        self.opened_in: object = None  # stands for the uncommitted changes that last opened it

    def refresh(self) -> None:
        """Take up the filter that the ledger lists now."""
        while owner := self.owner():
            self._look_at(files := owner.files)
            if files is owner.files:  # another thread may have replaced them meanwhile
                return

    def _look_at(self, files: FilterStore | None) -> None:
        ledger, bloom, unlisted = files.ledger if files else None, None, True
        word, value = GENERATION, ledger.generation if ledger else 0  # until any is listed
        if files and ledger and (live_word := ledger.live_word(self.digest)):
            token, draft = ledger.words[live_word : live_word + 2]
            unlisted = not (token or draft)
            if token:
                with Attempt():
                    bloom = files.open_filter(self.digest, token)
                    word, value = live_word, token
        if bloom is not self.bloom:
            self.bloom = bloom
            self._spoilage.restart(self.lookup_counts())
        self.watch(ledger, word, value, bloom, unlisted)

    def review(self) -> None:
        if owner := self.owner():
            owner.review(self)

    def lookup_counts(self) -> LookupCounts:
        counts = dict(zip(OUTCOMES, self.counts(), strict=True))
        skipped, found, false_positives = map(counts.pop, ["skipped", "found", "false_positive"])
        return LookupCounts(skipped, found + false_positives, false_positives, counts)

    def is_spoiled(self) -> bool:
        bloom = self.bloom
        return bloom is not None and self._spoilage.is_spoiled(
            bloom.shape, bloom.keys, self.lookup_counts()
        )


def label_of(name: bytes | None) -> str:
    if name is None:
        return "main"
    return "main (named)" if name == b"main" else name.decode("utf-8", "backslashreplace")
