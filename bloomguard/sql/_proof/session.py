"""Whether a session sees exactly what is committed, in the table that a filter describes."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Engine
from sqlalchemy.orm import Session

from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.transaction import TransactionState, WatchedConnection
from bloomguard.sql._engine.watch import EngineWatch
from bloomguard.sql._sqlalchemy.sessions import connections_of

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


def session_doubt(
    backend: Backend, watch: EngineWatch, session: Session, bind: Engine, synced: SyncedFilter
) -> str | None:
    """For a session that has begun, and has no unflushed change. CHECKED is no doubt."""
    unsure = synced.may_be_shadowed or bool(watch.differences)
    connection = held_connection(session, bind)
    if connection is None:
        if not (unsure or backend.polls.need_callers_connection or bind.dispatch.engine_connect):
            # The usual case, which leaves the pool alone.
            options = bind.get_execution_options()
            if of_session := getattr(session, "execution_options", None):  # 2.1 only
                options = options.union(of_session)
            doubt = option_doubt(options) if options else None
            if doubt := doubt or backend.isolation_doubt(bind.dialect, options):
                return doubt
            return "first_read" if first_read_has_effects(watch, session, bind) else None
        connection = session.connection(bind_arguments={"bind": bind})

    if type(connection) is not WatchedConnection or connection.invalidated:
        return "unknown_connection"
    transaction, options = TransactionState.of(connection), connection.get_execution_options()
    if (
        doubt := transaction.doubt
        or (options and option_doubt(options))
        or backend.isolation_doubt(bind.dialect, options)
    ):
        return doubt
    if not transaction.has_read and (
        transaction.has_begun or first_read_has_effects(watch, session, bind)
    ):
        return "first_read"
    old = transaction.began_at <= synced.adopted_at
    if (old or unsure) and synced not in transaction.vetted:
        doubt = backend.vet(connection, synced, old=old)
        transaction.vetted[synced] = doubt
        return doubt or CHECKED
    return transaction.vetted.get(synced)


def held_connection(session: Session, bind: Engine) -> Connection | None:
    entry = connections_of(session).get(bind)
    return entry[0] if entry else None


def first_read_has_effects(watch: EngineWatch | None, session: Session, bind: Engine) -> bool:
    """A listener may take a lock or a snapshot, or change the role or search_path."""
    listeners = session.dispatch.after_begin
    return (
        bool(bind.dispatch.begin)
        or (len(listeners) > 1 and not all(map(_is_ours, listeners)))
        or (watch is not None and watch.driver_begins)
    )


def _is_ours(listener: Any) -> bool:
    return str(getattr(listener, "__module__", "")).startswith("bloomguard.")
