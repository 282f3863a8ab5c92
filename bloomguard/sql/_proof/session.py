"""Whether a caller sees only what is committed or its own, in the table that a filter describes."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Engine
from sqlalchemy.orm import Session

from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.kinds import is_folded_by_connection
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.inspections import is_ours
from bloomguard.sql._engine.transaction import TransactionState
from bloomguard.sql._engine.watch import EngineWatch, WatchedConnection
from bloomguard.sql._sqlalchemy.sessions import connect, connections_of, is_in_savepoint_or_flush

CHECKED = "connection_check"  # the connection fits the filter, but finding that out cost a query
MISFITS = ("other_table", "other_database")  # of the connection, or of a filter that is out of date


def option_doubt(options: Mapping[str, Any]) -> str | None:
    """Judge the execution options of a statement, session, engine or connection."""
    if not options.get("bloomguard", True):
        return "opted_out"
    if options.get("schema_translate_map"):
        return "other_table"
    if options.get("yield_per") or options.get("stream_results"):
        return "streaming"
    return None


def connection_needed(
    backend: Backend, watch: EngineWatch, session: Session, bind: Any, synced: SyncedFilter
) -> Connection | None:
    """The session's connection. In the usual case it has none, and the pool is left alone."""
    if entry := connections_of(session).get(bind):
        held: Connection = entry[0]
        return held
    must_look = (
        synced.may_be_shadowed
        or watch.differences
        or backend.polls.need_callers_connection
        or isinstance(bind, Connection)
        or bind.dispatch.engine_connect
        or is_in_savepoint_or_flush(session)
        or (is_folded_by_connection(synced.kinds) and not watch.inspections.have_all_passed(bind))
    )
    return connect(session, bind) if must_look else None


def session_doubt(
    backend: Backend, watch: EngineWatch, session: Session, bind: Engine
) -> str | None:
    """For a session that has no connection yet."""
    options = bind.get_execution_options()
    if of_session := getattr(session, "execution_options", None):  # 2.1 only
        options = options.union(of_session)
    doubt = option_doubt(options) if options else None
    if doubt := doubt or backend.isolation_doubt(bind.dialect, options):
        return doubt
    return "first_read" if first_read_has_effects(watch, session, bind) else None


def connection_doubt(
    backend: Backend,
    watch: EngineWatch,
    session: Session | None,
    connection: Connection,
    synced: SyncedFilter,
) -> str | None:
    """For a connection in a transaction. Its writes are the prover's. CHECKED is no doubt."""
    if not isinstance(connection, WatchedConnection) or connection.invalidated:
        return "unknown_connection"
    transaction, options = TransactionState.of(connection), connection.get_execution_options()
    if not transaction.is_heard:
        if not watch.hears_every_statement(connection.dialect):
            return "unknown_connection"
        transaction.is_heard = True
    if (
        doubt := transaction.doubt
        or (transaction.has_failed and "failed_transaction")
        or (options and option_doubt(options))
        or backend.isolation_doubt(connection.dialect, options)
    ):
        return doubt
    # After a write, reading the transaction's own keys is a first read too.
    if not (transaction.has_read or transaction.writes) and (
        transaction.has_begun or first_read_has_effects(watch, session, connection)
    ):
        return "first_read"
    old = transaction.began_at <= synced.adopted_at
    is_unusual = old or synced.may_be_shadowed or watch.differences
    may_fold_otherwise = is_folded_by_connection(synced.kinds) and (
        backend.polls.need_callers_connection  # which others hold at the same time
        or not watch.inspections.has_passed(connection)
    )
    if (is_unusual or may_fold_otherwise) and synced not in transaction.vetted:
        doubt = backend.vet(connection, synced, old=old)
        transaction.vetted[synced] = doubt
        if may_fold_otherwise and not doubt:
            watch.inspections.grant(connection)
        return doubt or (CHECKED if is_unusual else None)
    return transaction.vetted.get(synced)


def first_read_has_effects(
    watch: EngineWatch | None, session: Session | None, bind: Engine | Connection
) -> bool:
    """A listener may take a lock or a snapshot, or change the role or search_path."""
    listeners = session.dispatch.after_begin if session else ()
    return (
        bool(bind.dispatch.begin)
        or (len(listeners) > 1 and not all(map(is_ours, listeners)))
        or (watch is not None and watch.driver_begins)
    )
