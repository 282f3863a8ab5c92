from bloomguard.lmdb._lookup.twin import DatabaseCore as DatabaseCore
from bloomguard.lmdb._lookup.twin import EnvironmentCore as EnvironmentCore
from bloomguard.lmdb._lookup.twin import TransactionCore as TransactionCore
from bloomguard.lmdb._lookup.twin_cursor import CursorCore as CursorCore
from bloomguard.lmdb._lookup.twin_pages import keys_from as keys_from
from bloomguard.lmdb._lookup.twin_state import ChangesCore as ChangesCore
from bloomguard.lmdb._lookup.twin_state import FilterCore as FilterCore
from bloomguard.lmdb._lookup.twin_state import StoreCore as StoreCore
