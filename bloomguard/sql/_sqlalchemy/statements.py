"""A statement's parts, and the keys by which statements of one shape are recognised."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sqlalchemy import (
    BinaryExpression,
    BindParameter,
    BooleanClauseList,
    Grouping,
    Result,
)
from sqlalchemy.sql import operators, visitors


class Rewritten(NamedTuple):
    """What to run in place of a statement, and a test afterwards that it left no row out."""

    statement: Any
    parameters: Any
    was_enough: Callable[[], bool]

    def run(
        self, execute: Callable[[Any, Any], Result[Any]], statement: Any, parameters: Any
    ) -> Result[Any]:
        """Falls back on the original statement and parameters."""
        result = execute(self.statement, self.parameters)
        if self.was_enough():
            return result
        result.close()
        return execute(statement, parameters)


def cache_key(statement: Any) -> Any:
    """None if the statement is not cacheable."""
    return statement._generate_cache_key()


def shape_of(key: Any) -> tuple[Any, ...]:
    """A cache key without its values, but with where each comes from, which it leaves out."""
    sources = [(b.required, b.callable and calls_the_application(b)) for b in key[1]]
    return key[0], *sources


def calls_the_application(bind: BindParameter[Any]) -> bool:
    """Whether a function gives its value, other than one of the ORM's own."""
    module = getattr(bind.callable, "__module__", None) or ""
    return bind.callable is not None and not module.startswith("sqlalchemy.")


_BARE_SELECT = frozenset(["_propagate_attrs", "_raw_columns", "_label_style", "_where_criteria"])


def simple_key(statement: Any) -> tuple[tuple[Any, ...], Any] | None:
    """For `select(x).where(column == value)`: a key that is cheaper to make, and the value.

    The key is made of ids, so it is good only while one such statement is kept alive.
    """
    if statement.__dict__.keys() != _BARE_SELECT:
        return None
    selected, where = statement._raw_columns, statement._where_criteria
    if len(selected) != 1 or len(where) != 1 or type(test := where[0]) is not BinaryExpression:
        return None
    bind = test.right
    if test.operator is not operators.eq or type(bind) is not BindParameter:
        return None
    if bind.callable or bind.required or bind.expanding or bind.literal_execute:
        return None
    shape = (
        type(statement),
        id(statement._label_style),
        id(selected[0]),
        id(test.left),
        id(bind.type),
    )
    return shape, bind.value


def with_list(statement: Any, old: Any, new: list[Any]) -> Any:
    """A copy with other values for an IN in its own WHERE, or None if there is no such IN."""
    replaced: list[Any] = []

    def replace(element: Any, **kw: Any) -> Any:
        if isinstance(element, BindParameter) and element.value is old:
            replaced.append(element)
            return replaced[-1]._with_value(new)
        return (
            None
            if isinstance(element, BooleanClauseList | BinaryExpression | Grouping)
            else element
        )

    copy = statement._generate()
    copy._where_criteria = tuple(
        visitors.replacement_traverse(condition, {}, replace) for condition in copy._where_criteria
    )
    sharing = sum(bind.value is old for bind in cache_key(statement)[1])
    return copy if len(replaced) == sharing == 1 else None


def has_loader_options(statement: Any) -> bool:
    return bool(statement._with_options)


def traversal_name(element: Any) -> str | None:
    """The kind of node, or None if the application has its own way to compile it."""
    return None if hasattr(element, "_compiler_dispatcher") else str(element.__visit_name__)


def is_refresh(statement: Any) -> bool:
    return getattr(statement._compile_options, "_for_refresh_state", False)


def has_outer_join(statement: Any) -> bool:
    """Whether the statement itself asks for one, as opposed to a loader option."""
    joins = any(flags["isouter"] or flags["full"] for *_, flags in statement._setup_joins)
    return joins or any(getattr(source, "isouter", False) for source in statement._from_obj)
