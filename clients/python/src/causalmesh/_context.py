"""A transaction as text, in the format that `TransactionContext` in `cache.proto` describes."""

import base64
import binascii
import re
from contextlib import suppress

from google.protobuf.message import DecodeError

from ._buffer import Pending
from ._tokens import is_token
from ._write import MAX_MESSAGE_BYTES, check_entries
from .errors import DamagedTokenError
from .v1 import cache_pb2 as pb

_VERSION = "t1"
_MAX_TEXT_BYTES = MAX_MESSAGE_BYTES // 3 * 4


def encode_context(snapshot: str, shared: list[Pending]) -> str:
    check_entries(write.entry for write in shared)
    context = pb.TransactionContext(snapshot=snapshot)
    for write in shared:
        context.writes.add(entry=write.entry, id=write.id, replaced=sorted(write.replaced))
    encoding = context.SerializeToString()
    body = base64.urlsafe_b64encode(encoding + _checksum(encoding))
    return f"{_VERSION}.{body.decode().rstrip('=')}"


def decode_context(text: str) -> tuple[str, list[Pending]]:
    version, _, body = text.strip().partition(".")
    if version != _VERSION and re.fullmatch(r"t[0-9]{1,4}", version):
        raise DamagedTokenError(
            f"the transaction's context has the format {version} "
            f"and this client reads {_VERSION}: upgrade it"
        )
    context = _open(body) if version == _VERSION else None
    if not context or not all(write.HasField("entry") and write.id for write in context.writes):
        raise DamagedTokenError("the transaction's context is damaged: pass it on unchanged")
    check_entries(write.entry for write in context.writes)
    shared = [Pending(it.entry, it.id, frozenset(it.replaced)) for it in context.writes]
    return context.snapshot, shared


def _open(body: str) -> pb.TransactionContext | None:
    """Protobuf that is cut between two writes is still valid, so only the checksum tells."""
    if len(body) <= _MAX_TEXT_BYTES and re.fullmatch(r"[\w-]*", body, re.A):
        with suppress(binascii.Error, DecodeError):
            data = base64.urlsafe_b64decode(body + "=" * (-len(body) % 4))
            if data[-4:] == _checksum(data[:-4]):
                context = pb.TransactionContext.FromString(data[:-4])
                return context if is_token(context.snapshot) else None
    return None


def _checksum(encoding: bytes) -> bytes:
    return binascii.crc32(encoding).to_bytes(4, "big")
