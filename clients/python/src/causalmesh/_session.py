"""A session, with its transactions."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from ._buffer import Buffer
from ._cluster import jitter
from ._context import decode_context
from ._operations import Operations
from ._transaction import AsyncTransaction, Snapshot
from ._waiting import sleep

T = TypeVar("T")

# The longest pause before each new run of `transact`. Together they let a write reach a node that
# the ring has left out.
_PAUSES = (0.0, 0.01, 0.1, 1.0)


class AsyncSession(Operations):
    """One line of cause and effect.

    Each call sees all that the session had read or written when the call began, and the causes of
    that, on any node. Concurrent calls run side by side. Text is stored as UTF-8, and values come
    back as bytes. Cancelling a write does not take it back: it may still take effect.
    """

    def begin(self) -> AsyncTransaction:
        """Starts a transaction. Its snapshot is taken at its first read, fork or export."""
        return AsyncTransaction(self, Snapshot(), Buffer())

    def resume_transaction(self, context: str) -> AsyncTransaction:
        """Goes on with an exported transaction.

        Its reads keep their snapshot. A commit comes after all that this session has seen, and the
        session sees it.
        """
        token, writes = decode_context(context)
        self.join_token(token)
        return AsyncTransaction(self, Snapshot(token), Buffer(writes))

    async def transact(self, body: Callable[[AsyncTransaction], Awaitable[T]]) -> T:
        """Runs `body` in a transaction and commits it, unless `body` has.

        If `body` raises after its snapshot has expired, it runs again on a new one, five times at
        most.
        """
        pauses = list(_PAUSES)
        while True:
            transaction = self.begin()
            try:
                result = await body(transaction)
            except Exception:
                is_over = transaction._buffer.is_finished
                if is_over or not pauses or not transaction._snapshot.is_expired:
                    raise
                await sleep(jitter(pauses.pop(0)))
            else:
                if not transaction._buffer.is_finished:
                    await transaction.commit()
                return result
