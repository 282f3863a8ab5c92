"""What the open guards do when their process exits or forks."""

import atexit
import os
import threading
import weakref
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bloomguard.lmdb._keeper import Keeper

keepers: "weakref.WeakSet[Keeper]" = weakref.WeakSet()

_forking = threading.RLock()
_paused: "list[Keeper]" = []


@atexit.register
def _seal_all() -> None:
    """The stores stay open, unguarded, for other exit handlers and for daemon threads."""
    for keeper in list(keepers):
        keeper.close()


def _pause_scans() -> None:
    """If a fork caught a scan inside LMDB, py-lmdb in the child would wait for it for ever."""
    _forking.acquire()
    for keeper in list(keepers):
        keeper.store.scan_gate.acquire()
        _paused.append(keeper)


def _resume_scans() -> None:
    while _paused:
        _paused.pop().store.scan_gate.release()
    _forking.release()


def _start_child() -> None:
    for keeper in _paused:
        keeper.after_fork()
    _resume_scans()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_pause_scans, after_in_parent=_resume_scans, after_in_child=_start_child
    )
