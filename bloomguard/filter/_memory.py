"""Allocates a filter's bits."""

import contextlib
import mmap

from bitarray import bitarray

_HUGE_PAGE = 2 * 2**20


def zeroed_bits(nbytes: int) -> bitarray:
    """Large filters are mapped: a block is then one cache line, and huge pages spare the TLB."""
    if nbytes < _HUGE_PAGE // 4:
        return bitarray(nbytes * 8, endian="little")
    whole_pages = -(-nbytes // _HUGE_PAGE) * _HUGE_PAGE
    try:
        memory = mmap.mmap(-1, whole_pages, access=mmap.ACCESS_COPY)
    except (OSError, OverflowError) as error:
        raise MemoryError(f"cannot allocate {nbytes:,} bytes: lower the capacity") from error
    with contextlib.suppress(AttributeError, OSError):  # only a hint, and only on Linux
        memory.madvise(mmap.MADV_HUGEPAGE)
    return bitarray(buffer=memoryview(memory)[:nbytes], endian="little")
