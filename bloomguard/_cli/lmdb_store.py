"""The commands, on an LMDB store."""

import os
from pathlib import Path

import lmdb

from bloomguard._cli.filter_status import Status
from bloomguard._cli.lmdb_files import saved_statuses
from bloomguard._common.reports import Progress, VerifyReport
from bloomguard._errors import BloomguardError
from bloomguard.lmdb._api.existing import find_store, open_existing
from bloomguard.lmdb._files.ledger import MAX_DATABASES
from bloomguard.lmdb._files.memory import IS_LINUX
from bloomguard.lmdb._files.paths import FilterPaths
from bloomguard.lmdb._lookup.database_filter import label_of

_NEEDS_LINUX = (
    "saving an LMDB store's filters needs Linux, as does compacting. On this system each guarded "
    "process builds its own filter in memory, once its lookups miss"
)


class LMDBStore:
    def __init__(self, target: str, filter_dir: Path | None) -> None:
        self._path, self._subdir = find_store(target)
        self._filter_dir = filter_dir
        self._paths = FilterPaths(self._path, self._subdir, filter_dir)

    def status(self) -> dict[str, Status]:
        """Without a guard, whose opening would tidy the filter files, and needs to write them."""
        if self._filter_dir and not self._filter_dir.is_dir():
            raise BloomguardError(f"--filter-dir: there is no directory {self._filter_dir}")
        path, subdir = self._path, self._subdir
        data_file = path / "data.mdb" if subdir else path
        lock_file = path / "lock.mdb" if subdir else Path(f"{path}-lock")
        with lmdb.open(
            str(path),
            subdir=subdir,
            readonly=True,
            lock=os.access(lock_file, os.W_OK),  # so never a new one, which would be this user's
            map_size=0,
            max_dbs=MAX_DATABASES,
        ) as env:
            names = [None, *env.dbs()]
            if not IS_LINUX:
                return dict.fromkeys(map(label_of, names), Status("none", _NEEDS_LINUX))
            statuses = saved_statuses(
                self._paths,
                data_file,
                names,
                lambda: env.info()["last_txnid"],
                self._why_unwritable(),
            )
        return {label_of(name): status for name, status in statuses.items()}

    def rebuild(self, progress: Progress, *, compact: bool) -> dict[str, Status]:
        if not IS_LINUX:
            raise BloomguardError(_NEEDS_LINUX)
        if why := self._why_unwritable():
            raise BloomguardError(
                f"{why}, so no filter can be saved: run this as the store's owner, or give "
                "--filter-dir here and filter_dir= in the application"
            )
        with open_existing(self._path, filter_dir=self._filter_dir) as env:
            (env.guard.compact if compact else env.guard.rebuild)(progress=progress)
        return self.status()  # of the files: a guard may have fallen back on its own memory

    def verify(self, progress: Progress) -> VerifyReport:
        statuses = self.status()
        if not any(status.state == "ready" for status in statuses.values()):
            return VerifyReport(checked={}, missing={}, unused=tuple(statuses))
        with open_existing(self._path, filter_dir=self._filter_dir) as env:
            return env.guard.verify(progress=progress)

    def _why_unwritable(self) -> str | None:
        ledger = Path(self._paths.ledger)
        directory = next(parent for parent in ledger.parents if os.path.exists(parent))
        for path in (directory, ledger):
            if os.path.exists(path) and not os.access(path, os.W_OK):
                return f"{path} is read-only to this user"
        return None
