"""The lock under which the ledger and the filters' bits are changed.

It is a robust mutex in the ledger, the kind that LMDB keeps in its lock file. It belongs to a
thread, so it excludes forks and threads alike, and the kernel frees it if that thread dies.

Whoever holds it does only arithmetic on memory, and never gives up the GIL by choice. It can
still be stopped or preempted, so nobody waits for it without a limit.
"""

import ctypes
import errno
from collections.abc import Callable
from typing import TypeVar

from bloomguard._errors import BloomguardError
from bloomguard._runtime.threads import Lock
from bloomguard._runtime.waiting import BusyError, sleep, tries
from bloomguard.lmdb._files.ledger import MUTEX_OFFSET, WAITING, Ledger
from bloomguard.lmdb._files.memory import IS_LINUX, address_of

T = TypeVar("T")

WRITER_PATIENCE = 0.05  # seconds; then a commit counts as unguarded
UPKEEP_PATIENCE = 2.0
_SECONDS_BETWEEN_TRIES = 0.0001
_PROCESS_SHARED = _ROBUST = 1
_ACQUIRED = (0, errno.EOWNERDEAD)

if IS_LINUX:
    _libc = ctypes.PyDLL(None)  # unlike CDLL, it keeps the GIL
    _try_lock, _unlock = _libc.pthread_mutex_trylock, _libc.pthread_mutex_unlock
    _recover = _libc.pthread_mutex_consistent


class CommitLock:
    def __init__(self, ledger: Ledger) -> None:
        self.refusal = ""  # once set, every attempt raises it
        self._words = ledger.words
        self._mutex = ctypes.c_void_p(address_of(ledger.memory) + MUTEX_OFFSET)
        self._seems_stuck = False

    def reset(self) -> None:
        """Only while no other thread or process can be using it."""
        self._lock_without_linux = Lock()
        if IS_LINUX:
            attributes = (ctypes.c_uint64 * 2)()
            _libc.pthread_mutexattr_init(attributes)
            _libc.pthread_mutexattr_setpshared(attributes, _PROCESS_SHARED)
            _libc.pthread_mutexattr_setrobust(attributes, _ROBUST)
            _libc.pthread_mutex_init(self._mutex, attributes)

    def run(self, work: Callable[[], T], patience: float = UPKEEP_PATIENCE) -> T:
        """Call `work` under the lock, or raise BusyError. Writers wait once for a stuck lock."""
        if self._words[WAITING]:  # long work comes in pieces: let the other go between two
            self._words[WAITING] = 0
            sleep(3 * _SECONDS_BETWEEN_TRIES)
        results = self._try(work)
        if not results and (patience > WRITER_PATIENCE or not self._seems_stuck):
            for _ in tries(patience, _SECONDS_BETWEEN_TRIES):
                if results := self._try(work):
                    break
                self._words[WAITING] = 1
        self._seems_stuck = not results
        if not results:
            raise BusyError("another thread or process is holding the commit lock")
        return results[0]

    def _try(self, work: Callable[[], T]) -> list[T]:
        """Empty if the lock is taken.

        A signal handler may raise, as Ctrl-C does, after any call and on entering any Python
        function. So C code stores the status, and no call comes between `finally` and unlocking.
        """
        if not IS_LINUX:
            with self._lock_without_linux:
                return [self._unless_refused(work)]
        status: list[int] = []
        try:
            status += map(_try_lock, [self._mutex])
            return [self._unless_refused(work)] if status[0] in _ACQUIRED else []
        finally:
            if status and status[0] in _ACQUIRED:
                try:
                    if status[0]:  # its holder died, which leaves nothing half-written
                        _recover(self._mutex)
                finally:
                    _unlock(self._mutex)

    def _unless_refused(self, work: Callable[[], T]) -> T:
        if self.refusal:
            raise BloomguardError(self.refusal)
        return work()
