"""What counts as a failure of the LMDB guard's own work."""

import lmdb

from bloomguard._runtime import catching


class Attempt(catching.Attempt):
    """A RuntimeWarning is ours too: a program can have the one about `memory_limit` raised."""

    def __init__(self) -> None:
        super().__init__(lmdb.Error, RuntimeWarning)
