"""The errors that bloomguard raises. A guarded lookup or write raises none of them."""


class BloomguardError(Exception):
    """An explicit call could not be carried out. The message says why."""


class FilterFileError(BloomguardError, ValueError):
    """The bytes are not a whole filter that this release can read."""


class InstallError(BloomguardError):
    """The database or column cannot be guarded, or its guard is not installed."""


class CompactionError(BloomguardError):
    """Compacting would be unsafe now. No data was changed."""
