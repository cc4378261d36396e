"""Carries a session through an ASGI application, in the `CausalMesh-Session` header."""

from collections.abc import Awaitable, Callable, Iterable, MutableMapping
from contextvars import ContextVar
from typing import Any, TypeAlias

from ._client import AsyncClient
from ._session import AsyncSession
from ._tokens import SESSION_HEADER
from .errors import DamagedTokenError

Scope: TypeAlias = MutableMapping[str, Any]
Message: TypeAlias = MutableMapping[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[Message]]
Send: TypeAlias = Callable[[Message], Awaitable[None]]
App: TypeAlias = Callable[[Scope, Receive, Send], Awaitable[None]]

_HEADER = SESSION_HEADER.lower().encode()
_session: ContextVar[AsyncSession] = ContextVar("causalmesh.session")


def current_session() -> AsyncSession:
    """The session of the request that is being served."""
    if (session := _session.get(None)) is None:
        raise LookupError(
            "there is no session here: SessionMiddleware gives one to each HTTP request, "
            "and elsewhere, as for a WebSocket, the client's `session` or `resume` does"
        )
    return session


class SessionMiddleware:
    """Resumes each HTTP request's session, or starts one, for `current_session`.

    The response's header has the session as it was when the response began. A header that cannot
    hold tokens gets status 400, with the cause in `CausalMesh-Error`. A token that only a node can
    find damaged or foreign fails the application's first call.
    """

    def __init__(self, app: App, client: AsyncClient) -> None:
        if not isinstance(client, AsyncClient):
            raise TypeError(f"SessionMiddleware needs an AsyncClient, not {type(client).__name__}")
        self._app, self._client = app, client

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        try:
            session = self._client.resume(_tokens_in(scope["headers"]))
        except DamagedTokenError as error:
            cause = str(error).encode()
            headers = [(b"content-type", b"text/plain"), (b"causalmesh-error", cause)]
            await send({"type": "http.response.start", "status": 400, "headers": headers})
            await send({"type": "http.response.body", "body": cause})
            return

        async def send_with_session(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = list(message.get("headers", ()))
                session.join_token(_tokens_in(headers))
                headers = [(name, value) for name, value in headers if name.lower() != _HEADER]
                headers += [(_HEADER, it.encode()) for it in (await session.headers()).values()]
                message = {**message, "headers": headers}
            await send(message)

        before = _session.set(session)
        try:
            await self._app(scope, receive, send_with_session)
        finally:
            _session.reset(before)


def _tokens_in(headers: Iterable[tuple[bytes, bytes]]) -> str:
    return b",".join(value for name, value in headers if name.lower() == _HEADER).decode("latin-1")
