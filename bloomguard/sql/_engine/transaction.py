"""What has happened in one of the application's transactions."""

import time
from typing import Any

from sqlalchemy import Connection


class TransactionState:
    __slots__ = (
        *("began_at", "doubt", "has_begun", "has_failed", "has_read", "holds_log"),
        *("is_heard", "own_reads", "root", "vetted", "writes"),
    )

    def __init__(self, earlier: "TransactionState | None") -> None:
        self.began_at = time.monotonic()
        self.root: object = None  # SQLAlchemy's own, once it has one
        self.doubt: str | None = None
        self.writes = 0  # statements that may have written
        self.has_begun = False  # with a BEGIN statement
        self.has_failed = False  # and has not been rolled back to a savepoint since
        self.has_read = False
        self.is_heard = False  # no listener hides statements from ours
        self.vetted: dict[Any, str | None] = {}  # by filter: why it does not fit this connection
        self.own_reads: dict[Any, tuple[int, Any]] = {}  # by filter: `writes` then, and the place
        self.holds_log: tuple[Any, ...] = ()  # filters whose log it is sure to have a lock on
        if earlier:
            # In autocommit mode, a transaction that a statement began can outlast SQLAlchemy's.
            self.writes = min(1, earlier.writes)
            self.doubt = earlier.doubt if earlier.doubt == "driver_access" else None

    @staticmethod
    def of(connection: Connection) -> "TransactionState":
        state: TransactionState | None = getattr(connection, "_bloomguard_state", None)
        root = connection.get_transaction()
        if state is None or state.root is not root:
            if state is None or state.root is not None:
                state = connection._bloomguard_state = TransactionState(state)  # type: ignore[attr-defined]
            state.root = root
        return state
