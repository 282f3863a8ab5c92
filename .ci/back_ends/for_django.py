import tempfile

from cache import tests
from django.test import TestCase, override_settings

DIRECTORY = tempfile.mkdtemp(dir=".")
BACK_END = {"BACKEND": "bloomguard.cache.django.DjangoCache", "LOCATION": DIRECTORY}

# As for Redis and memcached, the tests of MAX_ENTRIES skip themselves: the limit is in bytes.
CACHES = tests.caches_setting_for_tests(base=BACK_END, exclude={"cull", "zero_cull"})


@override_settings(CACHES=CACHES)
class Tests(tests.BaseCacheTests, TestCase):
    pass
