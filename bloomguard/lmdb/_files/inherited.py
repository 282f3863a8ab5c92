"""Frees the transactions that a fork begins in a store that it inherited.

py-lmdb frees none there, in case they are the parent's. Each would keep one of the store's reader
slots for good, so that after 126 lookups no process could read. What `Environment.close` does to
each open transaction is the type's `tp_clear`, and we call that on those that we began ourselves.
"""

import ctypes
import os
from typing import Any

import lmdb

_TP_CLEAR, _HEAP_TYPE = 51, 1 << 9


def _find_clear() -> Any:
    if lmdb.Transaction.__flags__ & _HEAP_TYPE:  # the CFFI binding
        return None
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_int)
    address = signature(("PyType_GetSlot", ctypes.pythonapi))(lmdb.Transaction, _TP_CLEAR)
    return address and ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object)(address)


_clear = _find_clear()


def free_transaction(txn: "lmdb.Transaction[Any]", begun_by: int) -> None:
    """`begun_by` is a pid: a further fork must leave the transaction to that process."""
    if _clear and os.getpid() == begun_by:
        _clear(txn)
