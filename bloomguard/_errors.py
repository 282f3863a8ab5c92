"""The errors that bloomguard raises. A guarded lookup or write raises none of them."""


class BloomguardError(Exception):
    """The base of bloomguard's errors. A call could not be carried out; the message says why."""


class FilterFileError(BloomguardError, ValueError):
    """A saved filter is damaged, cut short, or in a format that this release cannot read."""


class InstallError(BloomguardError):
    """The database or column cannot be guarded, or its guard is not installed."""


class CompactionError(BloomguardError):
    """The store cannot be compacted safely now, or at all. No data was changed."""
