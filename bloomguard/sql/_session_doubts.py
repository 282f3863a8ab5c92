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
    if _private.has_pending_changes(session):  # we run before autoflush
        return "own_writes"
    if not _private.begin_as_a_query_would(session):
        return "failed_or_nested"

    feed = keeper.feed
    connection = held_connection(session, bind)
    use = None
    options: Mapping[str, Any]
    if connection is None:
        options = bind.get_execution_options()
        if session_options := getattr(session, "execution_options", None):  # 2.1 only
            options = {**options, **session_options}
    elif type(connection) is not WatchedConnection or connection.invalidated:
        return "unknown_connection"
    else:
        options, use = connection.get_execution_options(), Use.of(connection)
        if use.doubt:
            return use.doubt
    if doubt := (options and option_doubt(options)) or feed.isolation_doubt(options):
        return doubt
    if not (use and use.has_read) and _first_read_has_effects(keeper, session, bind):
        return "first_read"

    old = use is not None and use.began_at <= replica.adopted_at
    unsure = replica.may_be_shadowed or keeper.watch.connections_differ or feed.connections_differ()
    if not (old or unsure or keeper.connections.borrowed):
        return None
    connection = connection or session.connection(bind_arguments={"bind": bind})
    use = Use.of(connection)
    if not (old or unsure):
        return None
    if replica not in use.vetted:
        use.vetted = {replica: feed.vet(connection, replica, old=old)}
    return use.vetted[replica]


def held_connection(session: Session, bind: Engine) -> Connection | None:
    entry = _private.connections_of(session).get(bind)
    return entry[0] if entry else None


def _first_read_has_effects(keeper: Keeper, session: Session, bind: Engine) -> bool:
    """A listener may take a lock or a snapshot, or change the role or search_path."""
    listeners = session.dispatch.after_begin
    return (
        bool(bind.dispatch.begin)
        or (len(listeners) > 1 and any(listener is not after_begin for listener in listeners))
        or keeper.feed.reads_begin_transactions()
    )
