import clear
import common
import has
import pytest

from bloomguard.cache.flask import FlaskCache


class TestOurs(common.CommonTests, clear.ClearTests, has.HasTests):
    @pytest.fixture(autouse=True)
    def _make_caches(self, tmp_path):
        self.cache_factory = lambda **options: FlaskCache(tmp_path, **options)
