"""Transactional causal consistency."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from ._buffer import Buffer
from ._context import encode_context
from ._routing import Routing
from ._settings import Seconds
from ._waiting import Chore
from ._write import Data, to_bytes, to_entry, to_keys, value_of
from .errors import Error, SnapshotExpiredError, SnapshotMismatchError
from .v1 import cache_pb2 as pb

if TYPE_CHECKING:
    from ._session import AsyncSession


@dataclass
class Snapshot:
    """What all branches in this process share."""

    token: str = ""
    """Empty until the snapshot is taken."""
    is_expired: bool = False
    taking: Chore = field(default_factory=Chore)


class AsyncTransaction:
    """Reads from one snapshot, on any nodes, and writes that readers see whole or not at all.

    Writes wait in the transaction, which reads them back, until `commit`. One that is never
    committed needs no cleanup. Nothing is locked and no conflict is detected: of two transactions
    that change one key, both commit and the later wins.
    """

    def __init__(self, session: "AsyncSession", snapshot: Snapshot, buffer: Buffer) -> None:
        self.session = session
        """It has seen the snapshot, and sees the commit."""
        self._snapshot, self._buffer = snapshot, buffer

    async def get(self, key: Data) -> bytes | None:
        """Reads a key."""
        return (await self.get_many([key]))[0]

    async def get_many(self, keys: Iterable[Data]) -> list[bytes | None]:
        """Reads keys, and returns their values in the same order."""
        wanted = to_keys(keys)
        own = self._buffer.get_many(wanted)
        unwritten = [key for key in wanted if key not in own]
        found = iter(await self._read(unwritten) if unwritten else [])
        return [value_of(own[key] if key in own else next(found)) for key in wanted]

    def set(self, key: Data, value: Data, *, ttl: Seconds | None = None) -> None:
        """Sets a key. A time to live counts from the commit."""
        self._buffer.put(to_entry(key, to_bytes(value), ttl))

    def delete(self, key: Data) -> None:
        """Deletes a key."""
        self._buffer.put(to_entry(key, None))

    async def fork(self) -> Self:
        """A branch with the same snapshot and a copy of the writes so far."""
        await self._read([])
        return type(self)(self.session, self._snapshot, Buffer(self._buffer.share()))

    def join(self, branch: Self) -> None:
        """Takes the writes of another branch, which wins a key that both have changed.

        A key that it only inherited changes nothing.
        """
        if not self._snapshot.token or self._snapshot.token != branch._snapshot.token:
            raise SnapshotMismatchError(
                "the branches have different snapshots: "
                "join only forks and exports of one transaction"
            )
        self._buffer.merge(branch._buffer.share())

    async def export(self) -> str:
        """The branch as URL-safe text, for `resume_transaction` in any process and language.

        The text holds the writes unsealed: keep it among your own services.
        """
        await self._read([])
        return encode_context(self._snapshot.token, self._buffer.share())

    async def commit(self) -> None:
        """Sends the writes as one. Commit one branch only, after joining the others.

        Whatever the result, this branch is over.
        """
        await self.session._write_entries(self._buffer.finish())

    def mark_expired(self) -> None:
        """Tells `transact` that a branch in another process met `SnapshotExpiredError`."""
        self._snapshot.is_expired = True

    def with_routing(self, routing: Routing) -> Self:
        """A handle on the same branch that routes its calls this way."""
        return type(self)(self.session.with_routing(routing), self._snapshot, self._buffer)

    def with_timeout(self, timeout: Seconds) -> Self:
        """A handle on the same branch with another timeout."""
        return type(self)(self.session.with_timeout(timeout), self._snapshot, self._buffer)

    async def _read(self, keys: list[bytes]) -> list[pb.Item]:
        """Reads keys from the snapshot, taking it in the same call if there is none."""
        session, snapshot = self.session, self._snapshot
        if not snapshot.token:
            deadline = session._courier.deadline()
            async with snapshot.taking.take(lambda: bool(snapshot.token), deadline) as is_ours:
                if is_ours:
                    begin = pb.GetManyRequest(keys=keys, snapshot=pb.SNAPSHOT_BEGIN)
                    response = (await session._call(pb.Call(get_many=begin))).get_many
                    snapshot.token = response.token
                    return list(response.items)
        if not keys:
            return []
        request = pb.GetManyRequest(keys=keys, snapshot=pb.SNAPSHOT_CONTINUE)
        try:
            answer, _ = await session._exchange(pb.Call(get_many=request), [snapshot.token])
        except SnapshotExpiredError:
            self.mark_expired()
            # The session learns of the newer versions, so that its next snapshot holds them even if
            # the node that takes it is behind. Failing at that only costs another run.
            with suppress(Error):
                await session.get_many(keys)
            raise
        return list(answer.get_many.items)
