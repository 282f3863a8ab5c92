"""Opens a TARGET. Each store's library is imported only when it is needed."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bloomguard._common.protocol import BaseGuard
from bloomguard._errors import BloomguardError

if TYPE_CHECKING:
    from bloomguard.sql._api.database_guard import DatabaseGuard


@contextlib.contextmanager
def open_store(target: str, filter_dir: Path | None) -> Iterator[BaseGuard]:
    if "://" in target:
        with open_database(target, ()) as database:
            database.load()
            yield database
    else:
        from bloomguard.lmdb._api.existing import open_existing

        with open_existing(target, filter_dir=filter_dir) as env:
            yield env.guard


def open_database(url: str, keys: Sequence[str], **options: Any) -> "DatabaseGuard":
    if "://" not in url:
        raise BloomguardError(
            "expected a URL such as sqlite:///app.db. An LMDB store needs no installing"
        )
    from bloomguard._cli.database import database_guard

    return database_guard(url, keys, **options)
