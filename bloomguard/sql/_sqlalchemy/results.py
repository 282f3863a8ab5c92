"""Results that are made without a query, and watching real ones for a lack of rows."""

from collections.abc import Callable, Iterator
from typing import Any

from sqlalchemy import (
    Result,
)
from sqlalchemy.engine.result import (
    ChunkedIteratorResult,
    IteratorResult,
    SimpleResultMetaData,
)


class _AnsweredResult(IteratorResult[Any]):
    """With what a Core statement's result has too."""

    returns_rows = True
    rowcount = -1


def result_maker(columns: list[tuple[str, Any]]) -> Callable[[tuple[Any, ...]], Result[Any]]:
    """A function from rows to a result. Each column is its name, and the objects that select it."""
    metadata = SimpleResultMetaData([name for name, _ in columns], [also for _, also in columns])
    return lambda rows: _AnsweredResult(metadata, iter(rows))


def no_rows_watcher(then: Callable[[], None], *, summary: bool) -> Callable[[Result[Any]], None]:
    """Makes an ORM result call `then` if it is empty; with `summary`, if it is 0 or False."""

    def watch(result: Result[Any]) -> None:
        if type(result) is ChunkedIteratorResult:
            result.iterator = _watched(result.iterator, then, summary)

    return watch


def _watched(rows: Iterator[Any], then: Callable[[], None], summary: bool) -> Iterator[Any]:
    for row in rows:
        if summary and not row[0]:
            then()
        yield row
        yield from rows
        return
    then()
