"""Gives a psycopg2 connection the few methods of psycopg's `pgconn` that polls use.

psycopg2 offers no time limit, and its cursors follow the application's options. So polls call the
libpq that it has loaded. None of these calls waits, so they keep the GIL.
"""

import ctypes
import functools
import sys
from ctypes import c_char_p, c_int, c_void_p
from typing import Any

_SIGNATURES: dict[str, list[Any]] = {  # the result's type, then the arguments'
    "PQsendPrepare": [c_int, c_void_p, c_char_p, c_char_p, c_int, c_void_p],
    "PQsendQueryPrepared": [c_int, c_void_p, c_char_p, c_int, *[c_void_p] * 3, c_int],
    "PQsendQueryParams": [c_int, c_void_p, c_char_p, c_int, *[c_void_p] * 4, c_int],
    "PQflush": [c_int, c_void_p],
    "PQisBusy": [c_int, c_void_p],
    "PQconsumeInput": [c_int, c_void_p],
    "PQgetResult": [c_void_p, c_void_p],
    "PQresultStatus": [c_int, c_void_p],
    "PQresultErrorField": [c_char_p, c_void_p, c_int],
    "PQntuples": [c_int, c_void_p],
    "PQnfields": [c_int, c_void_p],
    "PQgetisnull": [c_int, c_void_p, c_int, c_int],
    "PQgetvalue": [c_char_p, c_void_p, c_int, c_int],
    "PQclear": [None, c_void_p],
}


@functools.cache
def library() -> Any:
    """None where libpq is linked in without its names, as on Windows."""
    loaded = ctypes.PyDLL(sys.modules["psycopg2._psycopg"].__file__)
    if not all(hasattr(loaded, name) for name in _SIGNATURES):
        return None
    for name, types in _SIGNATURES.items():
        function = getattr(loaded, name)
        function.restype, *function.argtypes = types
    return loaded


class Result:
    """Copied out whole, so that it needs no destructor."""

    def __init__(self, pq: Any, result: int) -> None:
        try:
            self.status = pq.PQresultStatus(result)
            self._sqlstate = pq.PQresultErrorField(result, ord("C"))
            self.nfields = pq.PQnfields(result) if pq.PQntuples(result) else 0
            self._row = [
                None if pq.PQgetisnull(result, 0, n) else pq.PQgetvalue(result, 0, n)
                for n in range(self.nfields)
            ]
        finally:
            pq.PQclear(result)

    def get_value(self, row: int, column: int) -> bytes | None:
        return self._row[column]

    def error_field(self, field: int) -> bytes | None:
        sqlstate: bytes | None = self._sqlstate
        return sqlstate


class Psycopg2Libpq:
    def __init__(self, driver: Any) -> None:
        self._driver, self._pq = driver, library()
        self.socket = driver.fileno()

    def send_prepare(self, name: bytes, sql: bytes) -> None:
        self._check(self._pq.PQsendPrepare(self._address, name, sql, 0, None))

    def send_query_prepared(self, name: bytes, values: list[bytes]) -> None:
        array, send = (c_char_p * len(values))(*values), self._pq.PQsendQueryPrepared
        self._check(send(self._address, name, len(values), array, None, None, 0))

    def send_query_params(self, sql: bytes, values: list[bytes]) -> None:
        array, send = (c_char_p * len(values))(*values), self._pq.PQsendQueryParams
        self._check(send(self._address, sql, len(values), None, array, None, None, 0))

    def flush(self) -> bool:
        self._check((unsent := self._pq.PQflush(self._address)) >= 0)
        return bool(unsent)

    def is_busy(self) -> bool:
        return bool(self._pq.PQisBusy(self._address))

    def consume_input(self) -> None:
        self._check(self._pq.PQconsumeInput(self._address))

    def get_result(self) -> Result | None:
        result = self._pq.PQgetResult(self._address)
        return Result(self._pq, result) if result else None

    def finish(self) -> None:
        """Not by its own `close`, which a pool may have replaced."""
        sys.modules["psycopg2.extensions"].connection.close(self._driver)

    @property
    def _address(self) -> int | None:
        """None once it is closed, which libpq's functions take for a bad connection."""
        address: int | None = self._driver.pgconn_ptr
        return address

    def _check(self, has_succeeded: object) -> None:
        if not has_succeeded:
            raise self._driver.OperationalError("the connection for polls has failed")
