"""`lmdb.aio` for guarded environments: py-lmdb's own module, run over our classes."""

from bloomguard.lmdb._api.aio_support import py_lmdb_aio_code

# It takes its classes `from .`, which here is bloomguard.lmdb.
exec(py_lmdb_aio_code(), globals())

for _name in ("get", "get_many", "put", "delete"):  # what our Environment adds to py-lmdb's
    _method = globals()["_async_method"](getattr(globals()["Environment"], _name))
    setattr(globals()["AsyncEnvironment"], _name, _method)
