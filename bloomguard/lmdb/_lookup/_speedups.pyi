from bloomguard.lmdb._lookup.twin import DatabaseCore as DatabaseCore
from bloomguard.lmdb._lookup.twin import EnvironmentCore as EnvironmentCore
from bloomguard.lmdb._lookup.twin import FilterCore as FilterCore
from bloomguard.lmdb._lookup.twin import StoreCore as StoreCore
from bloomguard.lmdb._lookup.twin import TransactionCore as TransactionCore
