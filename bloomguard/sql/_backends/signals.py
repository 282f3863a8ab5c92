"""The exceptions by which a backend reports a state that the guard deals with by itself."""

from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._engine.failures import Signal
from bloomguard.sql._keys.spec import KeySpec

INSTALL_AGAIN = "Run bloomguard install, or call guard.install()"


class LogBroken(Signal):
    """The log no longer continues from the filter's position: it can never be proved again."""


class CatchUpNeeded(Signal):
    """More has happened than a poll should deal with while a lookup waits."""


class Busy(Signal):
    """Someone holds a lock that is needed. Nothing is wrong."""


class TimedOut(Signal):
    """The server did not answer a poll in time."""


class Reconnect(BloomguardError):
    """This connection can no longer be trusted, but a new one can."""


class NotWorthIt(BloomguardError):
    """Scanning the table as often as would be needed costs too much. The message gives advice."""


class Unreadable(Signal):
    """The keys that a transaction has written cannot all be read, or its table is not the same."""


class NotPermitted(InstallError):
    """This role may not read the table. The guard may be sound for others."""


class NotInstalled(InstallError):
    def __init__(self, spec: KeySpec) -> None:
        super().__init__(
            f"{spec.name} is not installed in this database: call guard.install() once, "
            "or run op.create_guard() in a migration"
        )
