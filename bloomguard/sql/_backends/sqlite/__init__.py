"""SQLite: triggers and a log, read through `PRAGMA data_version`."""
