"""Opens databases, and follows which of their handles LMDB keeps open. See Database for why."""

from typing import TYPE_CHECKING, Any

import lmdb

from bloomguard.lmdb._database import Database
from bloomguard.lmdb._transaction import Transaction, WriteTransaction
from bloomguard.lmdb._twin import key_bytes

if TYPE_CHECKING:
    from bloomguard.lmdb._environment import Environment


def open_named(
    env: "Environment", key: Any, txn: Transaction | None, create: bool, flags: dict[str, Any]
) -> Database:
    name = key_bytes(key)
    if type(name) is bytes:
        name = name.partition(b"\0")[0]  # LMDB takes it as a C string
    if txn is None and env.readonly:
        db = env._keeper.handle(name, env._raw.open_db(name, create=create, **flags))
        env._trust([db])
        return db
    if txn is None:
        # py-lmdb would wait for other writers while holding the GIL; `begin` lets go of it.
        with env.begin(write=True) as own:
            return _open_for_writer(own, name, create, flags)
    if not isinstance(txn, Transaction) or txn.env is not env:
        raise TypeError("txn must be a transaction of this environment")
    if isinstance(txn, WriteTransaction):
        return _open_for_writer(txn, name, create, flags)
    return _open_for_reader(txn, name, create, flags)


def _open_for_writer(
    txn: Transaction, name: bytes, create: bool, flags: dict[str, Any]
) -> Database:
    env, changes = txn.env, txn._changes
    try:
        db = env._keeper.handle(name, env._raw.open_db(name, txn._raw, create=False, **flags))
    except lmdb.NotFoundError:
        changes.note(env._main, env._store.key_in_main(name))
        db = env._keeper.handle(name, env._raw.open_db(name, txn._raw, create=create, **flags))
        changes.dropped.append(db)  # any filter by this name is for a database that is gone
        changes.certain = True
    changes.note_open(db)
    return db


def _open_for_reader(
    txn: Transaction, name: bytes, create: bool, flags: dict[str, Any]
) -> Database:
    env = txn.env
    with env._store.scan_gate:
        db = env._keeper.handle(name, env._raw.open_db(name, txn._raw, create=create, **flags))
        if db._usable_from > txn._born:
            note_borrowing(txn)
    return db


def note_borrowing(reader: Transaction) -> None:
    """A database that is new to a reader borrows a number, which LMDB frees when the reader ends.

    Any handle opened since the reader began, or until it ends, may have the same number.
    """
    env = reader.env
    with env._store.scan_gate:
        env._borrowers.add(reader)
        for db in env._keeper.databases():
            if db._usable_from > reader._born and db is not env._main:
                db._distrust()
