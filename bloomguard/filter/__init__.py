"""Sizing, key encoding, the filters and their file format. No database."""
