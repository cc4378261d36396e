"""The tokens that a session holds.

Only a node can join tokens, so calls that overlap leave several. A reply's token covers those that
its request sent, and replaces just those.
"""

import re
import threading
from collections.abc import Iterable
from itertools import islice

from ._waiting import Chore
from .errors import DamagedTokenError

SESSION_HEADER = "CausalMesh-Session"
"""The HTTP header that holds a session's tokens. It may be repeated, and each may list several."""

# The most that a node joins in one call.
_MAX_JOINED = 1024
# What can be told without opening a token, so that it is safe in a header or a message. The length
# is several times the largest that a node makes.
_TOKEN = re.compile(r"[A-Za-z0-9._~-]{1,16384}")


def is_token(text: str) -> bool:
    return bool(_TOKEN.fullmatch(text))


def split_tokens(text: str) -> list[str]:
    tokens = [token.strip() for token in text.split(",") if token.strip()]
    if len(tokens) > _MAX_JOINED:
        raise DamagedTokenError(
            "the list has more than 1,024 tokens: join them into a session a part at a time"
        )
    if not all(map(is_token, tokens)):
        raise DamagedTokenError(
            "the session token is damaged: pass it on unchanged, or start a new session"
        )
    return tokens


class SessionState:
    """What all handles on one session share."""

    def __init__(self) -> None:
        self.last_slot: int | None = None
        self.joining = Chore()
        self._lock = threading.Lock()
        # An ordered set, oldest first.
        self._held: dict[str, None] = {}

    def __len__(self) -> int:
        with self._lock:
            return len(self._held)

    def held(self) -> list[str]:
        with self._lock:
            return list(self._held)

    def all_within(self, limit: int) -> list[str] | None:
        """All tokens, or `None` if they are more than `limit`."""
        with self._lock:
            return list(self._held) if len(self._held) <= limit else None

    def oldest(self) -> list[str]:
        """As many as a node joins in one call."""
        with self._lock:
            return list(islice(self._held, _MAX_JOINED))

    def add(self, tokens: Iterable[str], replacing: Iterable[str] = ()) -> None:
        with self._lock:
            for token in replacing:
                self._held.pop(token, None)
            self._held.update(dict.fromkeys(tokens))
