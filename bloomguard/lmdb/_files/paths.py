"""Where a store's ledger and filter files are, and how they are created."""

import glob
import hashlib
import os
from pathlib import Path
from typing import BinaryIO

from bloomguard.lmdb._files.failures import Attempt

StrPath = str | os.PathLike[str]


class FilterPaths:
    """All the names start with `prefix`. None is a directory: loaders take those for stores."""

    def __init__(self, store_path: Path, subdir: bool, filter_dir: StrPath | None) -> None:
        path = store_path.resolve()
        if filter_dir is None:
            self.prefix = path / "bloomguard" if subdir else Path(f"{path}-bloomguard")
        else:  # many stores can share one
            self.prefix = Path(filter_dir).absolute() / hashlib.sha256(bytes(path)).hexdigest()[:16]
        self.ledger = f"{self.prefix}.ledger"

    def filter(self, token: int) -> str:
        return f"{self.prefix}.{token:016x}.filter"

    def remove_filters_but(self, tokens: set[int]) -> None:
        found = glob.glob(f"{glob.escape(str(self.prefix))}.{'[0-9a-f]' * 16}.filter")
        for path in set(found) - set(map(self.filter, tokens)):
            with Attempt():
                os.unlink(path)


def open_file(path: StrPath, flags: int = 0) -> BinaryIO:
    """For reading and writing. Never through a link, since a new file is given away."""
    return open(
        path,
        "r+b",
        buffering=0,
        opener=lambda name, usual: os.open(name, usual | flags | os.O_NOFOLLOW, 0o600),
    )


def fill_new_file(file: BinaryIO, size: int, header: bytes, data_file: os.stat_result) -> None:
    """It gets the data file's owner and mode, as far as we may, and never more readers."""
    for owner, group in [(-1, data_file.st_gid), (data_file.st_uid, -1)]:
        with Attempt():
            os.fchown(file.fileno(), owner, group)
    has_its_group = os.fstat(file.fileno()).st_gid == data_file.st_gid
    try:
        os.fchmod(file.fileno(), data_file.st_mode & (0o066 if has_its_group else 0o006) | 0o600)
        os.posix_fallocate(file.fileno(), 0, size)  # a hole would mean SIGBUS on a full disk
        file.write(header)
    except OSError:
        os.unlink(file.name)
        raise
