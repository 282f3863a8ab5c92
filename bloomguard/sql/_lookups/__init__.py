"""Answers the application's lookups: in sessions, and through `missing`."""
