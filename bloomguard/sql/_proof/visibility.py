"""Whether a caller sees only what is committed or its own, in the table that a filter describes."""

from collections.abc import Mapping

from sqlalchemy import Connection, Engine
from sqlalchemy.orm import Session

from bloomguard.sql._backends.base import Database
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.inspections import is_ours
from bloomguard.sql._engine.transaction import TransactionState
from bloomguard.sql._engine.watch import EngineWatch, WatchedConnection
from bloomguard.sql._outcome import Reason
from bloomguard.sql._sqlalchemy.sessions import is_in_savepoint_or_flush

CHECKED = Reason.CONNECTION_CHECK  # it fits the filter, but finding that out cost a query
MISFITS = (
    Reason.OTHER_TABLE,
    Reason.OTHER_DATABASE,
)  # or else the filter is out of date


def option_doubt(options: Mapping[str, object]) -> Reason | None:
    """Judge the execution options of a statement, session, engine or connection."""
    if not options.get("bloomguard", True):
        return Reason.OPTED_OUT
    if options.get("schema_translate_map"):
        return Reason.OTHER_TABLE
    if options.get("yield_per") or options.get("stream_results"):
        return Reason.STREAMING
    return None


def may_name_a_tenant(database: Database, options: Mapping[str, object]) -> bool:
    """A listener can read a statement's options, which our check of its connection lacks."""
    has_options = not all(name.startswith("_") for name in options)  # those are SQLAlchemy's
    return has_options and database.connections.may_be_redirected


def needs_connection(
    database: Database, session: Session, bind: Engine, synced: SyncedFilter
) -> bool:
    """Whether a session that holds none must take one, for that to be judged."""
    watch = database.watch
    return bool(
        synced.may_be_shadowed
        or (watch.differences and watch.differences.concern(synced.spec))
        or database.connections.are_borrowed
        or bind.dispatch.engine_connect
        or is_in_savepoint_or_flush(session)
        or (synced.kinds[0].is_folded_by_connection and not watch.inspections.have_all_passed(bind))
    )


def session_doubt(database: Database, session: Session, bind: Engine) -> Reason | None:
    """For a session that has no connection yet."""
    options = bind.get_execution_options()
    if of_session := getattr(session, "execution_options", None):  # 2.1 only
        options = options.union(of_session)
    doubt = option_doubt(options) if options else None
    if doubt := doubt or database.isolation_doubt(bind.dialect, options):
        return doubt
    return Reason.FIRST_READ if first_read_has_effects(database.watch, session, bind) else None


def connection_doubt(
    database: Database,
    session: Session | None,
    connection: Connection,
    synced: SyncedFilter,
) -> Reason | None:
    """For a connection in a transaction. Its writes are the prover's. CHECKED is no doubt."""
    if not isinstance(connection, WatchedConnection) or connection.invalidated:
        return Reason.UNKNOWN_CONNECTION
    watch = database.watch
    transaction, options = TransactionState.of(connection), connection.get_execution_options()
    if not transaction.is_heard:
        if not watch.hears_every_statement(connection.dialect):
            return Reason.UNKNOWN_CONNECTION
        transaction.is_heard = True
    if (
        doubt := transaction.doubt
        or (transaction.has_failed and Reason.FAILED_TRANSACTION)
        or (options and option_doubt(options))
        or database.isolation_doubt(connection.dialect, options)
    ):
        return doubt
    # After a write, reading the transaction's own keys is a first read too.
    if not (transaction.has_read or transaction.writes) and (
        transaction.has_begun or first_read_has_effects(watch, session, connection)
    ):
        return Reason.FIRST_READ
    old = transaction.began_tick < synced.adopted_tick
    is_unusual = (
        old
        or synced.may_be_shadowed
        or (watch.differences and watch.differences.concern(synced.spec))
    )
    may_fold_otherwise = synced.kinds[0].is_folded_by_connection and (
        database.connections.are_borrowed  # which others hold at the same time
        or not watch.inspections.has_passed(connection)
    )
    if (is_unusual or may_fold_otherwise) and synced not in transaction.vetted:
        doubt = database.vet(connection, synced, old=old)
        transaction.vetted[synced] = doubt
        if may_fold_otherwise and not doubt:
            watch.grant_pass(connection)
        return doubt or (CHECKED if is_unusual else None)
    return transaction.vetted.get(synced)


def first_read_has_effects(
    watch: EngineWatch | None, session: Session | None, bind: Engine | Connection
) -> bool:
    """A listener may take a lock or a snapshot, or change the role or search_path."""
    listeners = session.dispatch.after_begin if session else ()
    return (
        bool(bind.dispatch.begin)
        or (bool(listeners) and not all(map(is_ours, listeners)))
        or (watch is not None and watch.driver_begins)
    )
