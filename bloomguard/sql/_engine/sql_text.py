"""Recognises SQL text that can only read."""

import functools
import re

AGGREGATES = frozenset(
    """array_agg avg bool_and bool_or count group_concat max min string_agg sum""".split()
)

# Built-in functions that give one value for one row, and change nothing.
SCALAR_FUNCTIONS = frozenset(
    """abs btrim ceil char_length coalesce concat current_date current_timestamp date
    date_part date_trunc datetime floor greatest ifnull json_extract json_quote least
    length localtimestamp lower ltrim now nullif random replace round rtrim strftime
    substr substring trim upper""".split()
)

_WORDS_BEFORE_BRACKETS = frozenset(
    """all and any as between by case cast char decimal dense_rank distinct else escape
    except exists extract filter first float from having ilike in intersect is join
    lateral like limit not numeric offset on or over rank row_number select then
    to_regclass current_setting union using values varchar when where""".split()
)
_HARMLESS = AGGREGATES | SCALAR_FUNCTIONS | _WORDS_BEFORE_BRACKETS

_QUERY = re.compile(r"\s*\(*\s*(select|with)\b", re.IGNORECASE)
# Strings, quoted names, comments and placeholders.
_OPAQUE = re.compile(r"""'[^']*'|"[^"]*"|/\*.*?\*/|--[^\n]*|%\([^()]*\)s|\$\d+""", re.DOTALL)
_CALLED = re.compile(r"([\w.]+)\s*\(")
# Dollar quotes, other quotes and nested comments could hide a call from the patterns above.
_UNSAFE = re.compile(r"\b(insert|update|delete|merge|into|share)\b|;\s*\S|[$`'\"]|\*/")
_LONGEST_CACHED = 4_000


def only_reads(sql: str) -> bool:
    """Whether this is one SELECT that takes no lock and calls only known functions."""
    return _judge(sql) if len(sql) > _LONGEST_CACHED else _judge_cached(sql)


def _judge(sql: str) -> bool:
    # Where a string with \' ends depends on the server's settings.
    if not _QUERY.match(sql) or "\\'" in sql:
        return False
    bare = _OPAQUE.sub(lambda found: " " if found[0][0] in "/-" else "opaque", sql.lower())
    return not _UNSAFE.search(bare) and _HARMLESS.issuperset(_CALLED.findall(bare))


_judge_cached = functools.lru_cache(maxsize=2048)(_judge)
