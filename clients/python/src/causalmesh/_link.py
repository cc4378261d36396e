"""One connection to one node.

A link always holds a `Batch` stream, on which the node reports the ring and that it is about to
stop. The node waits for that stream to close, so unary calls keep it open too.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import suppress

import grpc

from ._dial import SERVICE, Connection
from ._failures import describe, from_unary
from ._queue import Caller, CallQueue
from .errors import Error, StoreUnavailableError, UnavailableError
from .v1 import cache_pb2 as pb

# The longest that a node lets a call take.
_MAX_CALL_TIME = 60.0
# By the field of `Call`: the unary method, and the field of `Answer` that takes its response.
UNARY_FORMS = {
    "get": ("Get", "get"),
    "get_many": ("GetMany", "get_many"),
    "set": ("Set", "write"),
    "set_many": ("SetMany", "write"),
    "delete": ("Delete", "write"),
    "update": ("Update", "update"),
}


class Link:
    def __init__(
        self,
        connection: Connection,
        *,
        unary: bool,
        on_ring: Callable[[pb.Members], None],
        on_retire: Callable[[], None],
        hang_up: Callable[[], None],
    ) -> None:
        self.address, self.slot = connection.address, connection.status.slot
        # A call has waited long, and the node has said nothing since.
        self.is_suspect = False
        self._connection, self._unary = connection, unary
        self._on_ring, self._on_retire, self._hang_up = on_ring, on_retire, hang_up
        self._queue = CallQueue()

    def open(self, timeout: float) -> None:
        """Opens the stream and blocks until the node's first word."""
        watchdog = threading.Timer(timeout, self._hang_up)
        watchdog.daemon = True
        watchdog.start()
        try:
            responses = self._greet()
        except Error:
            self._queue.close()
            self._hang_up()
            raise
        finally:
            watchdog.cancel()
        name = f"causalmesh answers {self.address}"
        threading.Thread(target=self._receive, args=[responses], name=name, daemon=True).start()

    @property
    def is_open(self) -> bool:
        return not self._queue.is_closed

    def start(self, call: pb.Call, time_left: float, caller: Caller) -> None:
        """Sends the call, and gives `caller` its outcome once, from any thread."""
        # The node gets a little less time, so that its verdict arrives before the deadline.
        limit = max(0.001, min(_MAX_CALL_TIME, time_left * 0.9))
        call.timeout_ms = int(limit * 1000)
        try:
            if self._unary:
                self._start_unary(call, limit, caller)
            else:
                self._queue.push(call, caller)
        except Error as refusal:
            caller(refusal)

    def suspect(self) -> None:
        """Turns calls away until the node speaks, and gives it something to answer."""
        if not self.is_suspect:
            self.is_suspect = True
            with suppress(Error):
                self._queue.push(pb.Call(get_many=pb.GetManyRequest()), lambda _: None)

    def retire(self) -> None:
        """Takes no more calls, and closes the stream after those that it has."""
        self._queue.close()
        self._on_retire()

    def _greet(self) -> Iterator[pb.BatchResponse]:
        channel, status = self._connection.channel, self._connection.status
        if status.serving:
            try:
                batch: grpc.StreamStreamMultiCallable[bytes, pb.BatchResponse]
                batch = channel.stream_stream(
                    SERVICE + "Batch", response_deserializer=pb.BatchResponse.FromString
                )
                responses = batch(self._queue.messages(), metadata=self._connection.password)
                greeting = next(responses, None)
            # gRPC raises a ValueError once the channel is closed.
            except (grpc.RpcError, ValueError) as failure:
                raise UnavailableError(
                    f"cannot connect to {self.address}: {describe(failure)}"
                ) from None
            if greeting and not greeting.draining:
                self._on_ring(greeting.members)
                return responses
        if status.store_error:
            raise StoreUnavailableError(
                f"the node at {self.address} is not serving: {status.store_error}"
            )
        raise UnavailableError(f"the node at {self.address} is starting or stopping")

    def _receive(self, responses: Iterator[pb.BatchResponse]) -> None:
        cause = "the node closed it"
        try:
            for response in responses:
                self.is_suspect = False
                if response.draining:
                    self.retire()
                self._queue.settle(response.answers)
                if response.HasField("members"):
                    self._on_ring(response.members)
        except (grpc.RpcError, ValueError) as failure:
            cause = describe(failure)
        finally:
            self.retire()
            self._queue.fail(f"the connection to {self.address} has ended: {cause}")
            self._hang_up()

    def _start_unary(self, call: pb.Call, limit: float, caller: Caller) -> None:
        kind = call.WhichOneof("request") or ""
        method, field = UNARY_FORMS[kind]
        request = getattr(call, kind).SerializeToString()

        def read(encoding: bytes) -> pb.Answer:
            answer = pb.Answer()
            getattr(answer, field).ParseFromString(encoding)
            return answer

        def finish(ended: "grpc.Future[pb.Answer]") -> None:
            self._queue.end_unary()
            try:
                caller(ended.result())
            except grpc.RpcError as failure:
                caller(from_unary(failure, self.address))

        self._queue.begin_unary()
        try:
            invoke: grpc.UnaryUnaryMultiCallable[bytes, pb.Answer]
            invoke = self._connection.channel.unary_unary(SERVICE + method, None, read)
            running = invoke.future(request, limit, self._connection.password)
        except ValueError:
            self._queue.end_unary()
            raise UnavailableError(f"the connection to {self.address} has ended") from None
        running.add_done_callback(finish)
