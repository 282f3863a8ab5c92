"""The keys in tests/fixtures/v1-*.bloom: one of each encoding."""

from uuid import UUID

FILTER_KEYS = [b"", b"bytes", "tëxt", "\ud800", 0, -1, 2**63, UUID(int=7), (1, ("a", b"b"))]
