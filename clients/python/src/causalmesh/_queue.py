"""The calls of one stream, from their encoding to their answer.

A `BatchRequest` is its calls laid end to end, so each caller encodes its own. Whatever has gathered
when the connection is ready goes out as one message.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

from ._failures import LostError, from_wire
from .errors import Error, OverloadedError, UnavailableError
from .v1 import cache_pb2 as pb

Caller: TypeAlias = Callable[[pb.Answer | Error], None]

# A message takes no more calls beyond this size, but a larger call goes whole.
_MESSAGE_BYTES = 256 << 10
_MAX_UNSENT_BYTES = 64 << 20
_MAX_OPEN_CALLS = 1 << 16
_CODE_NAMES = {number: name for name, number in pb.ErrorCode.items()}


class CallQueue:
    def __init__(self) -> None:
        self._ready = threading.Condition(threading.Lock())
        # The encodings of the calls with the highest ids, in order.
        self._unsent: deque[bytes] = deque()
        self._unsent_bytes = 0
        self._last_id = 0
        self._open: dict[int, Caller] = {}
        self._unary_calls = 0
        self.is_closed = False

    def push(self, call: pb.Call, caller: Caller) -> None:
        with self._ready:
            self._admit()
            call.id = self._last_id + 1
            encoding = pb.BatchRequest(calls=[call]).SerializeToString()
            self._last_id = call.id
            self._open[call.id] = caller
            self._unsent.append(encoding)
            self._unsent_bytes += len(encoding)
            self._ready.notify()

    def messages(self) -> Iterator[bytes]:
        """Blocks for each message, and ends when the stream is to be closed."""
        while message := self._next_message():
            yield message

    def settle(self, answers: Iterable[pb.Answer]) -> None:
        with self._ready:
            answered = [(self._open.pop(answer.id, None), answer) for answer in answers]
        for caller, answer in answered:
            if caller and answer.HasField("error"):
                caller(from_wire(_CODE_NAMES.get(answer.error.code, ""), answer.error.message))
            elif caller:
                caller(answer)

    def fail(self, cause: str) -> None:
        """Ends every open call of a closed queue, and tells apart those that never left."""
        with self._ready:
            last_sent = self._last_id - len(self._unsent)
            self._unsent.clear()
            ended, self._open = self._open, {}
        for call_id, caller in ended.items():
            caller(LostError(cause) if call_id <= last_sent else UnavailableError(cause))

    def close(self) -> None:
        with self._ready:
            self.is_closed = True
            self._ready.notify()

    def begin_unary(self) -> None:
        with self._ready:
            self._admit()
            self._unary_calls += 1

    def end_unary(self) -> None:
        with self._ready:
            self._unary_calls -= 1
            if self.is_closed:
                self._ready.notify()

    def _admit(self) -> None:
        if self.is_closed:
            raise UnavailableError("the connection to the node is closing")
        open_calls = len(self._open) + self._unary_calls
        if open_calls >= _MAX_OPEN_CALLS or self._unsent_bytes >= _MAX_UNSENT_BYTES:
            raise OverloadedError(
                "65,536 calls or 64 MiB are waiting for one node: make fewer calls at once"
            )

    def _next_message(self) -> bytes:
        with self._ready:
            self._ready.wait_for(lambda: self._unsent or (self.is_closed and not self._unary_calls))
            calls: list[bytes] = []
            size = 0
            while self._unsent and (not calls or size + len(self._unsent[0]) <= _MESSAGE_BYTES):
                calls.append(self._unsent.popleft())
                size += len(calls[-1])
            self._unsent_bytes -= size
        return b"".join(calls)
