"""Opens a TARGET. Each store's library is imported only when it is needed."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from bloomguard._common.reports import FilterStats, Progress, VerifyReport
from bloomguard._errors import BloomguardError

if TYPE_CHECKING:
    from bloomguard._cli.database import Database


class Store(Protocol):
    def stats(self) -> Mapping[str, FilterStats]: ...
    def rebuild(self, *, progress: Progress) -> None: ...
    def compact(self, *, progress: Progress) -> None: ...
    def verify(self, *, progress: Progress) -> VerifyReport: ...


@contextlib.contextmanager
def open_store(target: str, filter_dir: Path | None) -> Iterator[Store]:
    if "://" in target:
        with open_database(target, ()) as database:
            database.load()
            yield database
    else:
        from bloomguard.lmdb._api.existing import open_existing

        with open_existing(target, filter_dir=filter_dir) as env:
            yield env.guard


def open_database(url: str, keys: Sequence[str], **options: Any) -> "contextlib.closing[Database]":
    if "://" not in url:
        raise BloomguardError(
            "expected a URL such as sqlite:///app.db. An LMDB store needs no installing"
        )
    from bloomguard._cli.database import Database

    return contextlib.closing(Database(url, keys, **options))
