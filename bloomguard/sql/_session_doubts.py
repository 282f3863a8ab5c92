"""Whether a session sees exactly what is committed, in the table that a replica describes."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Engine
from sqlalchemy.orm import Session

from bloomguard.sql import _private
from bloomguard.sql._feeds.base import Replica
from bloomguard.sql._keeper import Keeper
from bloomguard.sql._watch import Use, WatchedConnection, after_begin


def option_doubt(options: Mapping[str, Any]) -> str | None:
    """Judge the execution options of a statement, session, engine or connection."""
    if not options.get("bloomguard", True):
        return "opted_out"
    if options.get("schema_translate_map"):
        return "other_table"
    if options.get("yield_per") or options.get("stream_results"):
        return "streaming"
    return None


def session_doubt(keeper: Keeper, session: Session, bind: Engine, replica: Replica) -> str | None:
    if doubt := _private.begin_as_a_query_would(session):
        return doubt
    feed = keeper.feed
    unsure = replica.may_be_shadowed or keeper.watch.connections_differ
    connection = held_connection(session, bind)
    if connection is None:
        if not (unsure or keeper.connections.borrowed or bind.dispatch.engine_connect):
            # The usual case, which leaves the pool alone.
            options = bind.get_execution_options()
            if of_session := getattr(session, "execution_options", None):  # 2.1 only
                options = options.union(of_session)
            if doubt := (options and option_doubt(options)) or feed.isolation_doubt(options):
                return doubt
            return "first_read" if _first_read_has_effects(keeper, session, bind) else None
        connection = session.connection(bind_arguments={"bind": bind})

    if type(connection) is not WatchedConnection or connection.invalidated:
        return "unknown_connection"
    use, options = Use.of(connection), connection.get_execution_options()
    if doubt := use.doubt or (options and option_doubt(options)) or feed.isolation_doubt(options):
        return doubt
    if not use.has_read and (use.has_begun or _first_read_has_effects(keeper, session, bind)):
        return "first_read"
    old = use.began_at <= replica.adopted_at
    if (old or unsure) and replica not in use.vetted:
        use.vetted = {replica: feed.vet(connection, replica, old=old)}
    return use.vetted.get(replica)


def held_connection(session: Session, bind: Engine) -> Connection | None:
    entry = _private.connections_of(session).get(bind)
    return entry[0] if entry else None


def _first_read_has_effects(keeper: Keeper, session: Session, bind: Engine) -> bool:
    """A listener may take a lock or a snapshot, or change the role or search_path."""
    listeners = session.dispatch.after_begin
    return (
        bool(bind.dispatch.begin)
        or (len(listeners) > 1 and any(listener is not after_begin for listener in listeners))
        or keeper.watch.driver_begins
    )
