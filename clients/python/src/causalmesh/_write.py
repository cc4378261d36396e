"""Keys, values and times to live, from the caller's form to the wire's.

The nodes' limits are checked before sending: a message that is too large would end the stream that
all calls share.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from . import errors
from ._settings import Seconds, in_seconds
from .v1 import cache_pb2 as pb

Data: TypeAlias = str | bytes | bytearray | memoryview

MAX_MESSAGE_BYTES = 40 << 20
_MAX_KEY_BYTES = 8 << 10
_MAX_VALUE_BYTES = 8 << 20
_MAX_REQUEST_BYTES = 32 << 20
_MAX_KEYS = 10_000
_MAX_TTL = 36_525 * 86_400


class Write(NamedTuple):
    """One key's part in a session's `write`. The value `None` deletes the key."""

    key: Data
    value: Data | None
    ttl: Seconds | None = None


def to_bytes(data: Data) -> bytes:
    if isinstance(data, str):
        return data.encode()
    if isinstance(data, bytes | bytearray | memoryview):
        return bytes(data)
    raise TypeError(f"keys and values are str or bytes, not {type(data).__name__}: encode it first")


def to_keys(keys: Iterable[Data]) -> list[bytes]:
    if isinstance(keys, str | bytes):
        raise TypeError("give a list of keys, not one key")
    encoded = [to_bytes(key) for key in keys]
    check_sizes([(len(key), 0) for key in encoded])
    return encoded


def to_entry(key: Data, value: Data | None, ttl: Seconds | None = None) -> pb.Entry:
    key, value = to_bytes(key), None if value is None else to_bytes(value)
    check_sizes([(len(key), len(value or b""))])
    return pb.Entry(key=key, value=value, ttl_ms=0 if ttl is None else to_ttl_ms(ttl))


def to_entries(writes: Iterable[Write]) -> list[pb.Entry]:
    listed = list(writes)
    # A key of two characters would unpack into a key and a value.
    if not all(isinstance(write, tuple) for write in listed):
        raise TypeError("give a list of Write(key, value), or a dict to set_many")
    return [to_entry(*write) for write in listed]


def to_ttl_ms(ttl: Seconds) -> int:
    """Rounds up, because on the wire zero means no expiry."""
    if not isinstance(in_seconds(ttl), int | float):
        raise TypeError(f"a time to live is seconds or a timedelta, not {type(ttl).__name__}")
    if not 0 < in_seconds(ttl) <= _MAX_TTL:
        raise errors.InvalidRequestError(
            f"the time to live is {ttl}: give more than zero and at most 100 years"
        )
    return max(1, math.ceil(round(in_seconds(ttl) * 1000, 3)))


def value_of(item: pb.Item | pb.Entry) -> bytes | None:
    return item.value if item.HasField("value") else None


def check_entries(entries: Iterable[pb.Entry]) -> None:
    check_sizes([(len(entry.key), len(entry.value)) for entry in entries])


def check_sizes(sizes: Sequence[tuple[int, int]]) -> None:
    """Takes the length of each key and of its value."""
    if len(sizes) > _MAX_KEYS:
        raise errors.TooManyKeysError(
            f"the call has {len(sizes)} keys and the limit is 10,000: split it"
        )
    total = 0
    for key, value in sizes:
        if key > _MAX_KEY_BYTES:
            raise errors.KeyTooLargeError(
                f"a key has {key} bytes and the limit is 8 KiB: shorten or hash it"
            )
        if value > _MAX_VALUE_BYTES:
            raise errors.ValueTooLargeError(
                f"a value has {value} bytes and the limit is 8 MiB: split it"
            )
        total += key + value
    if total > _MAX_REQUEST_BYTES:
        raise errors.RequestTooLargeError(
            f"the call has {total} bytes and the limit is 32 MiB: split it"
        )
