"""A cache on local disk for threads and processes, whose misses are answered from memory.

The back ends are in `bloomguard.cache.django`, `.flask` and `.dogpile`.
"""

from bloomguard.cache._cache import Cache, CacheStats, Serializer, ValueTooLargeError
from bloomguard.cache._keys import Key

__all__ = ["Cache", "CacheStats", "Key", "Serializer", "ValueTooLargeError"]
