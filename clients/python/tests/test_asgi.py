import asyncio
from pathlib import Path

import httpx
import pytest

import causalmesh
from causalmesh.asgi import SessionMiddleware, current_session


async def app(scope, receive, send):
    current_session().join_token("callee")
    headers = [(b"x-other", b"kept"), (b"CausalMesh-Session", b"proxied")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body"})


def respond(client, *tokens):
    return respond_with(SessionMiddleware(app, client.with_timeout(0.001)), *tokens)


def respond_with(application, *tokens):
    sent = []

    async def send(message):
        sent.append(message)

    scope = {"type": "http", "headers": [(b"causalmesh-session", token) for token in tokens]}
    asyncio.run(application(scope, None, send))
    return sent[0]["status"], dict(sent[0]["headers"])


def test_the_response_has_every_token_even_if_no_node_joins_them(offline):
    headers = {b"x-other": b"kept", b"causalmesh-session": b"a,b,c,callee,proxied"}
    assert respond(offline, b"a, b", b"c") == (200, headers)


def test_a_header_that_holds_no_token_is_refused(offline):
    status, headers = respond(offline, b"fine", b"<not a token\xff>")
    assert status == 400
    assert b"damaged" in headers[b"causalmesh-error"]


def test_the_manuals_sample_carries_a_session_to_another_service_and_back(offline, monkeypatch):
    client = offline.with_timeout(0.001)
    monkeypatch.setattr(causalmesh.AsyncClient, "from_env", lambda: client)
    callee = httpx.AsyncClient(transport=httpx.ASGITransport(SessionMiddleware(app, client)))

    async def caller(scope, receive, send):
        await sample["call"](callee, "http://callee/")
        await send({"type": "http.response.start", "status": 200})

    manual = (Path(__file__).parents[3] / "docs/python-client.md").read_text()
    sample = {"app": caller}
    exec(manual.split("## ASGI middleware")[1].split("```python")[1].split("```")[0], sample)
    _, headers = respond_with(sample["app"], b"caller")
    assert headers[b"causalmesh-session"] == b"caller,callee,proxied"


def test_a_blocking_client_is_refused_before_any_request(offline):
    with pytest.raises(TypeError, match="AsyncClient"):
        SessionMiddleware(app, causalmesh.Client.wrap(offline))


def test_there_is_no_session_outside_a_request():
    with pytest.raises(LookupError, match="SessionMiddleware"):
        current_session()
