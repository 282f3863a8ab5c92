"""A back end for Flask-Caching.

config = {"CACHE_TYPE": "bloomguard.cache.flask.FlaskCache", "CACHE_DIR": directory}
"""

import os
from datetime import timedelta  # noqa: TID251 - only as a type
from typing import Any, Self

from flask_caching.backends.base import BaseCache

from bloomguard.cache._cache import Cache

__all__ = ["FlaskCache"]

Timeout = int | timedelta | None


class FlaskCache(BaseCache):
    """A back end for Flask-Caching. Its attribute `cache` is the Cache behind it.

    CACHE_DIR is the directory; without it, ValueError is raised. CACHE_OPTIONS may hold
    "size_limit" and "serializer", as for Cache. The methods are those of Flask-Caching's back ends,
    and storing a value of more than half of "size_limit" raises ValueTooLargeError.
    """

    def __init__(
        self,
        cache_dir: str | os.PathLike[str],
        default_timeout: int = 300,
        ignore_delete_many_errors: bool = False,  # a delete never fails
        **options: Any,
    ) -> None:
        super().__init__(default_timeout)
        self.cache = Cache(cache_dir, **options)

    @classmethod
    def factory(
        cls, app: Any, config: dict[str, Any], args: list[Any], kwargs: dict[str, Any]
    ) -> Self:
        if not config.get("CACHE_DIR"):
            raise ValueError("set CACHE_DIR to the cache's directory")
        return cls(config["CACHE_DIR"], *args, **kwargs)

    @property
    def serializer(self) -> Any:
        """Flask-Caching assigns CACHE_SERIALIZER here."""
        return getattr(self, "_serializer", None)

    @serializer.setter
    def serializer(self, serializer: Any) -> None:
        self._serializer = serializer
        self.cache = Cache(self.cache.directory, self.cache.size_limit, serializer=serializer)

    def _seconds(self, timeout: Timeout) -> int | None:
        return self._normalize_timeout(timeout) or None  # zero means no expiry

    def get(self, key: str) -> Any:
        return self.cache.get(key)

    def has(self, key: str) -> bool:
        return key in self.cache

    def set(self, key: str, value: Any, timeout: Timeout = None) -> bool:
        return self.cache.set(key, value, self._seconds(timeout))

    def set_many(self, mapping: dict[str, Any], timeout: Timeout = None) -> list[Any]:
        failed = self.cache.set_many(mapping, self._seconds(timeout))
        return [key for key in mapping if key not in failed]

    def add(self, key: str, value: Any, timeout: Timeout = None) -> bool:
        return self.cache.add(key, value, self._seconds(timeout))

    def inc(self, key: str, delta: int = 1) -> Any:
        self.add(key, 0)  # so that a new counter gets the default timeout
        return self.cache.incr(key, delta)

    def dec(self, key: str, delta: int = 1) -> Any:
        return self.inc(key, -delta)

    def delete(self, key: str) -> bool:
        return self.cache.delete(key)

    def delete_many(self, *keys: str) -> list[Any]:
        for key in keys:  # an older Flask-Caching's own would stop at the first absent key
            self.cache.delete(key)
        return list(keys)

    def clear(self) -> bool:
        self.cache.clear()
        return True
