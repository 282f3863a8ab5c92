"""Reads keys straight from a leaf page, in Python: the reference for pages.h."""

import ctypes

from bitarray import bitarray

_NODE_BYTES = 8  # before each key; the last two are its size
_KINDS_OF_PAGE, _LEAF = 0x6F, 0x02


def keys_from(key: memoryview, page_size: int, header: int, base: int, /) -> list[bytes]:
    """`key`, which LMDB gave in a transaction that is still open, and those after it on its page.

    Only `key` if the page is not as expected. LMDB itself would touch a page of every value.
    """
    address = bitarray(buffer=key).buffer_info()[0]
    page = ctypes.string_at(address - address % page_size, page_size)
    words = memoryview(page).cast("H")
    flags, end_of_offsets = words[header // 2 - 3], words[header // 2 - 2] + base
    starts = [node + base + _NODE_BYTES for node in words[header // 2 : end_of_offsets // 2]]
    if flags & _KINDS_OF_PAGE != _LEAF or address % page_size not in starts:
        return [bytes(key)]
    keys = []
    for start in starts[starts.index(address % page_size) :]:
        if start % 2 or start > page_size or start + words[start // 2 - 1] > page_size:
            return [bytes(key)]
        keys.append(page[start : start + words[start // 2 - 1]])
    return keys if keys[0] == key else [bytes(key)]
