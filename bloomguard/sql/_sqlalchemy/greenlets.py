"""The bridge by which blocking-style code awaits an asyncio driver."""

import sys
from collections.abc import Awaitable, Callable
from typing import TypeVar

from sqlalchemy import (
    util,
)
from sqlalchemy.util import concurrency

T = TypeVar("T")


async def in_greenlet(work: Callable[[], T]) -> T:
    """Run blocking-style code whose async driver calls become awaits."""
    return await util.greenlet_spawn(work)


def wait_in_greenlet(awaitable: Awaitable[T]) -> T:
    return util.await_only(awaitable)


def is_in_greenlet() -> bool:
    return "greenlet" in sys.modules and concurrency.in_greenlet()
