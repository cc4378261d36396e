"""A transaction as text, in the format that all client libraries share.

It is `t1.`, then the unpadded URL-safe base64 of a `SetManyRequest` with the snapshot's token and
the buffer's lineages.
"""

import base64
import binascii
import re
from contextlib import suppress

from google.protobuf.message import DecodeError

from ._tokens import is_token
from ._write import MAX_MESSAGE_BYTES, check_entries
from .errors import DamagedTokenError
from .v1 import cache_pb2 as pb

_VERSION = "t1"
_MAX_TEXT_BYTES = MAX_MESSAGE_BYTES // 3 * 4


def encode_context(snapshot: str, entries: list[pb.Entry]) -> str:
    check_entries(entries)
    encoding = pb.SetManyRequest(tokens=[snapshot], entries=entries).SerializeToString()
    return f"{_VERSION}.{base64.urlsafe_b64encode(encoding).decode().rstrip('=')}"


def decode_context(context: str) -> tuple[str, list[pb.Entry]]:
    version, _, body = context.strip().partition(".")
    if version != _VERSION and re.fullmatch(r"t[0-9]{1,4}", version):
        raise DamagedTokenError(
            f"the transaction's context has the format {version} "
            f"and this client reads {_VERSION}: upgrade it"
        )
    if version == _VERSION and len(body) <= _MAX_TEXT_BYTES and re.fullmatch(r"[\w-]*", body, re.A):
        with suppress(binascii.Error, DecodeError):
            encoding = base64.urlsafe_b64decode(body + "=" * (-len(body) % 4))
            message = pb.SetManyRequest.FromString(encoding)
            if len(message.tokens) == 1 and is_token(message.tokens[0]):
                check_entries(message.entries)
                return message.tokens[0], list(message.entries)
    raise DamagedTokenError("the transaction's context is damaged: pass it on unchanged")
