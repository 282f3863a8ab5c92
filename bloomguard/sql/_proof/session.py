"""Whether a session sees exactly what is committed, in the table that a filter describes."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Engine
from sqlalchemy.orm import Session

from bloomguard.sql._backends.base import Backend
from bloomguard.sql._backends.synced_filter import SyncedFilter
from bloomguard.sql._engine.watch import (
    EngineWatch,
    TransactionState,
    WatchedConnection,
    after_begin,
)
from bloomguard.sql._sqlalchemy.sessions import begin_as_a_query_would, connections_of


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
    if doubt := begin_as_a_query_would(session):
        return doubt
    unsure = synced.may_be_shadowed or watch.connections_differ
    connection = held_connection(session, bind)
    if connection is None:
        if not (unsure or backend.polls.need_callers_connection or bind.dispatch.engine_connect):
            # The usual case, which leaves the pool alone.
            options = bind.get_execution_options()
            if of_session := getattr(session, "execution_options", None):  # 2.1 only
                options = options.union(of_session)
            if doubt := (options and option_doubt(options)) or backend.isolation_doubt(options):
                return doubt
            return "first_read" if _first_read_has_effects(watch, session, bind) else None
        connection = session.connection(bind_arguments={"bind": bind})

    if type(connection) is not WatchedConnection or connection.invalidated:
        return "unknown_connection"
    transaction, options = TransactionState.of(connection), connection.get_execution_options()
    if (
        doubt := transaction.doubt
        or (options and option_doubt(options))
        or backend.isolation_doubt(options)
    ):
        return doubt
    if not transaction.has_read and (
        transaction.has_begun or _first_read_has_effects(watch, session, bind)
    ):
        return "first_read"
    old = transaction.began_at <= synced.adopted_at
    if (old or unsure) and synced not in transaction.vetted:
        transaction.vetted = {synced: backend.vet(connection, synced, old=old)}
    return transaction.vetted.get(synced)


def held_connection(session: Session, bind: Engine) -> Connection | None:
    entry = connections_of(session).get(bind)
    return entry[0] if entry else None


def _first_read_has_effects(watch: EngineWatch, session: Session, bind: Engine) -> bool:
    """A listener may take a lock or a snapshot, or change the role or search_path."""
    listeners = session.dispatch.after_begin
    return (
        bool(bind.dispatch.begin)
        or (len(listeners) > 1 and any(listener is not after_begin for listener in listeners))
        or watch.driver_begins
    )
