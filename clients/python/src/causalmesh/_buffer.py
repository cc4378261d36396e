"""A transaction's writes, and how those of its branches merge.

A branch that only inherited a key must not undo another's change to it, even when the two meet as
text in a process that never saw their fork. So each key has a *lineage*: the entries that it had at
earlier forks and exports, then its present one. A prefix of another lineage has nothing new.
"""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from .errors import InvalidRequestError
from .v1 import cache_pb2 as pb


class _Lineage(NamedTuple):
    shared: tuple[pb.Entry, ...] = ()
    """What another branch may have inherited, oldest first."""
    own: tuple[pb.Entry, ...] = ()
    """What came after, and can be replaced."""

    @property
    def entries(self) -> tuple[pb.Entry, ...]:
        return self.shared + self.own


_NO_LINEAGE = _Lineage()


class Buffer:
    def __init__(self, inherited: Iterable[pb.Entry] = ()) -> None:
        """Takes what `share` gives."""
        by_key: dict[bytes, list[pb.Entry]] = {}
        for entry in inherited:
            by_key.setdefault(entry.key, []).append(entry)
        self._lineages = {key: _Lineage(tuple(entries)) for key, entries in by_key.items()}
        self._lock = threading.Lock()
        self._is_finished = False

    def get_many(self, keys: list[bytes]) -> dict[bytes, pb.Entry]:
        with self._use() as lineages:
            return {key: lineages[key].entries[-1] for key in keys if key in lineages}

    def put(self, entry: pb.Entry) -> None:
        with self._use() as lineages:
            lineages[entry.key] = lineages.get(entry.key, _NO_LINEAGE)._replace(own=(entry,))

    def share(self) -> list[pb.Entry]:
        """Notes that a branch starts from here, and returns every entry, by key and then by age."""
        with self._use() as lineages:
            lineages.update({key: _Lineage(it.entries) for key, it in lineages.items()})
            return [entry for key in sorted(lineages) for entry in lineages[key].shared]

    def merge(self, branch: "Buffer") -> None:
        """Takes the changes of `branch`, which wins a key that both have changed."""
        with branch._use() as lineages:
            changes = {key: lineage.entries for key, lineage in lineages.items()}
        with self._use() as lineages:
            for key, theirs in changes.items():
                ours = lineages.get(key, _NO_LINEAGE)
                if ours.entries[: len(theirs)] != theirs:
                    common = 0
                    while common < len(ours.shared) and ours.shared[common] == theirs[common]:
                        common += 1
                    lineages[key] = ours._replace(own=theirs[common:])

    def finish(self) -> list[pb.Entry]:
        """Ends the buffer's use, and returns each key's present entry."""
        with self._use() as lineages:
            self._is_finished = True
            return [lineage.entries[-1] for lineage in lineages.values()]

    @contextmanager
    def _use(self) -> Iterator[dict[bytes, _Lineage]]:
        with self._lock:
            if self._is_finished:
                raise InvalidRequestError("the transaction is over: begin another")
            yield self._lineages
