import tempfile

from dogpile.testing import fixtures

CONFIG = {"arguments": {"directory": tempfile.mkdtemp(dir=".")}}


class TestBackEnd(fixtures._GenericBackendTestSuite):
    backend, config_args = "bloomguard", CONFIG


class TestSerializers(fixtures._GenericSerializerTestSuite, TestBackEnd):
    pass


class TestMutex(fixtures._GenericMutexTestSuite):
    backend, config_args = "bloomguard", CONFIG
