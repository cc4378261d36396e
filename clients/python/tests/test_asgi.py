import asyncio

import pytest

from causalmesh.asgi import SessionMiddleware, current_session


async def app(scope, receive, send):
    current_session().join_token("callee")
    headers = [(b"x-other", b"kept"), (b"CausalMesh-Session", b"proxied")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})


def respond(client, *tokens):
    sent = []

    async def send(message):
        sent.append(message)

    scope = {"type": "http", "headers": [(b"causalmesh-session", token) for token in tokens]}
    asyncio.run(SessionMiddleware(app, client.with_timeout(0.001))(scope, None, send))
    return sent[0]["status"], dict(sent[0]["headers"])


def test_the_response_has_every_token_even_if_no_node_joins_them(offline):
    headers = {b"x-other": b"kept", b"causalmesh-session": b"a,b,c,callee,proxied"}
    assert respond(offline, b"a, b", b"c") == (200, headers)


def test_a_header_that_holds_no_token_is_refused(offline):
    status, headers = respond(offline, b"fine", b"<not a token\xff>")
    assert status == 400
    assert b"damaged" in headers[b"causalmesh-error"]


def test_there_is_no_session_outside_a_request():
    with pytest.raises(LookupError, match="SessionMiddleware"):
        current_session()
