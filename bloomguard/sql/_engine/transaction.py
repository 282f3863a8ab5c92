"""What has happened in one of the application's transactions."""

from sqlalchemy import Connection

from bloomguard._runtime import clock
from bloomguard.sql._outcome import Reason
from bloomguard.sql._sqlalchemy.tracing import TracedConnection


class TransactionState:
    __slots__ = (
        *("began_tick", "doubt", "has_begun", "has_failed", "has_read", "holds_log"),
        *("is_heard", "own_reads", "root", "vetted", "writes"),
    )

    def __init__(self, earlier: "TransactionState | None") -> None:
        self.began_tick = clock.tick()
        self.root: object = None  # SQLAlchemy's own, once it has one
        self.doubt: Reason | None = None
        self.writes = 0  # statements that may have written
        self.has_begun = False  # with a BEGIN statement
        self.has_failed = False  # and has not been rolled back to a savepoint since
        self.has_read = False
        self.is_heard = False  # no listener hides statements from ours
        # These three are by filter.
        self.vetted: dict[object, Reason | None] = {}  # why it does not fit this connection
        self.own_reads: dict[object, tuple[int, object]] = {}  # `writes` then, and the place
        self.holds_log: tuple[object, ...] = ()  # it is sure to have a lock on that log
        if earlier:
            # In autocommit mode, a transaction that a statement began can outlast SQLAlchemy's.
            self.writes = min(1, earlier.writes)
            if earlier.has_begun:
                self.began_tick = earlier.began_tick
            self.doubt = earlier.doubt if earlier.doubt is Reason.DRIVER_ACCESS else None

    @staticmethod
    def of(connection: Connection) -> "TransactionState":
        state: TransactionState | None = getattr(connection, "_bloomguard_state", None)
        root = connection.get_transaction()
        if state is None or state.root is not root:
            if state is None or state.root is not None:
                state = connection._bloomguard_state = TransactionState(state)  # type: ignore[attr-defined]
            state.root = root
        if isinstance(connection, TracedConnection):  # add what routine statements have done
            if connection.routine_write:
                state.writes += 1
                connection.routine_write = False
            if not state.has_read and root and connection.routine_transaction() is root:
                state.began_tick = min(state.began_tick, connection.routine_tick)
                state.has_read = True
        return state
