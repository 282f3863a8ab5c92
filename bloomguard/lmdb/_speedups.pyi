from typing import Any, Self

import lmdb

from bloomguard.lmdb._filter_file import FilterFile
from bloomguard.lmdb._ledger import Ledger

class DatabaseCore:
    _raw: lmdb._Database
    _owner: object
    _enabled: bool
    _usable_from: int
    def _watch(
        self, ledger: Ledger, word: int, value: int, bloom: FilterFile | None, /
    ) -> None: ...
    def _counts(self) -> tuple[int, ...]: ...

class TransactionCore:
    env: Any
    _raw: lmdb.Transaction[Any]
    _db: Any
    _snapshot: int
    _born: int
    def get(self, key: Any, default: Any = None, db: Any = None) -> Any: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *exception: Any) -> None: ...

class EnvironmentCore:
    _reader: lmdb.Environment | None
    _main: Any
    _clock: int
    _transaction_type: type[TransactionCore]
    def _watch_ids(self, ids: memoryview | None, /) -> None: ...
    def begin(
        self, db: Any = None, parent: Any = None, write: bool = False, buffers: bool = False
    ) -> Any: ...
    def get(self, key: Any, default: Any = None, db: Any = None) -> Any: ...
