from lmdb.aio import AsyncCursor as AsyncCursor
from lmdb.aio import AsyncEnvironment as AsyncEnvironment
from lmdb.aio import AsyncTransaction as AsyncTransaction
from lmdb.aio import wrap as wrap
