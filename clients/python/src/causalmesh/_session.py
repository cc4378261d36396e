"""A session, with its transactions."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from ._buffer import Buffer
from ._operations import Operations
from ._transaction import AsyncTransaction, Snapshot

T = TypeVar("T")

# How often `transact` runs its body.
_MAX_RUNS = 5


class AsyncSession(Operations):
    """One line of cause and effect.

    Each call sees all that the session had read or written when the call began, and the causes of
    that, on any node. Concurrent calls run side by side. Text is stored as UTF-8, and values come
    back as bytes. Cancelling a write does not take it back: it may still take effect.
    """

    def begin(self) -> AsyncTransaction:
        """Starts a transaction. Its snapshot is taken at its first read, fork or export."""
        return AsyncTransaction(self, Snapshot(), Buffer())

    async def transact(self, body: Callable[[AsyncTransaction], Awaitable[T]]) -> T:
        """Runs `body` in a transaction and commits it.

        If `body` raises after its snapshot has expired, it runs again on a new one, five times at
        most.
        """
        runs = 0
        while True:
            transaction = self.begin()
            runs += 1
            try:
                result = await body(transaction)
            except Exception:
                if runs == _MAX_RUNS or not transaction._snapshot.is_expired:
                    raise
            else:
                await transaction.commit()
                return result
