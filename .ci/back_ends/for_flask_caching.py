import pytest
import test_backend_cache

from bloomguard.cache.flask import FlaskCache


class TestOurs(test_backend_cache.GenericCacheTests):
    _can_use_fast_sleep = False

    @pytest.fixture
    def make_cache(self, tmp_path):
        return lambda **options: FlaskCache(tmp_path, **options)
