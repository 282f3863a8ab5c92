"""Which filters a statement that is not skipped is counted against."""

import re
from collections.abc import Sequence
from typing import Any

from sqlalchemy import BinaryExpression, ColumnClause, TableClause, TextClause
from sqlalchemy.sql import visitors

from bloomguard._runtime.catching import or_none
from bloomguard.sql._keys.spec import KeySpec

_WORD = re.compile(r"\w+")
_QUERY = re.compile(r"[\s(]*+(select|with)\b", re.IGNORECASE)


def is_query(statement: object) -> bool:
    if getattr(statement, "is_from_statement", False) is True:
        statement = getattr(statement, "element", None)
    if isinstance(statement, TextClause):
        return bool(_QUERY.match(statement.text))
    return getattr(statement, "is_select", False) is True


def keys_concerned(statement: Any, specs: Sequence[KeySpec]) -> list[int]:
    """Of each guarded table that it reads: the keys that it compares, or else the first."""
    tables: set[str] = set()
    compared: set[str] = set()

    def note_names() -> None:
        for node in visitors.iterate(statement):
            if isinstance(node, TextClause):
                tables.update(_WORD.findall(node.text))
                compared.update(
                    _WORD.findall(re.split(r"(?i)\bwhere\b", node.text, maxsplit=1)[-1])
                )
            elif isinstance(node, BinaryExpression):
                compared.update(
                    n.name for n in visitors.iterate(node) if isinstance(n, ColumnClause)
                )
            elif isinstance(node, ColumnClause):
                sources = (getattr(column, "table", None) for column in node.base_columns)
                tables.update(one.name for one in sources if isinstance(one, TableClause))
            elif isinstance(node, TableClause):
                tables.add(node.name)

    or_none(note_names)  # a construct of the application's own may fail
    concerned = []
    for table in tables.intersection(spec.table for spec in specs):
        of_table = [index for index, spec in enumerate(specs) if spec.table == table]
        concerned += [i for i in of_table if specs[i].column_names[0] in compared] or of_table[:1]
    return concerned
