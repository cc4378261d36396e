"""A transaction's writes, and how those of its branches merge.

A branch that only inherited a key must not undo another's change to it, even when the two meet as
text in a process that never saw their fork. So a write that another branch may hold has an id, and
each key remembers the ids of the writes that its present one has replaced.
"""

import secrets
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from .errors import InvalidRequestError
from .v1 import cache_pb2 as pb


class Pending(NamedTuple):
    entry: pb.Entry
    id: int = 0
    """Zero while no other branch has seen it, so that overwriting it leaves no trace."""
    replaced: frozenset[int] = frozenset()

    def superseding(self, loser: "Pending | None") -> "Pending":
        if loser is None:
            return self
        return self._replace(replaced=self.replaced | loser.replaced | {loser.id} - {0, self.id})


class Buffer:
    def __init__(self, shared: Iterable[Pending] = ()) -> None:
        self._writes = {write.entry.key: write for write in shared}
        self._lock = threading.Lock()
        self.is_finished = False

    def get_many(self, keys: list[bytes]) -> dict[bytes, pb.Entry]:
        with self._use() as writes:
            return {key: writes[key].entry for key in keys if key in writes}

    def put(self, entry: pb.Entry) -> None:
        with self._use() as writes:
            writes[entry.key] = Pending(entry).superseding(writes.get(entry.key))

    def share(self) -> list[Pending]:
        """The writes by key, for another branch to start from or to merge."""
        with self._use() as writes:
            for key, write in writes.items():
                if not write.id:
                    writes[key] = write._replace(id=secrets.randbits(64) | 1)
            return [writes[key] for key in sorted(writes)]

    def merge(self, shared: Iterable[Pending]) -> None:
        """Takes the changes of another branch, which wins a key that both have changed."""
        with self._use() as writes:
            for theirs in shared:
                ours = writes.get(key := theirs.entry.key)
                if ours and theirs.id in ours.replaced:
                    writes[key] = ours.superseding(theirs)
                else:
                    writes[key] = theirs.superseding(ours)

    def finish(self) -> list[pb.Entry]:
        """Ends the buffer's use, and returns each key's present entry."""
        with self._use() as writes:
            self.is_finished = True
            return [write.entry for write in writes.values()]

    @contextmanager
    def _use(self) -> Iterator[dict[bytes, Pending]]:
        with self._lock:
            if self.is_finished:
                raise InvalidRequestError("the transaction is over: begin another")
            yield self._writes
