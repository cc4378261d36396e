import socket

import pytest

import causalmesh


@pytest.fixture
def offline():
    """A client whose only seed never answers."""
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = causalmesh.AsyncClient(
            address=f"127.0.0.1:{silent.getsockname()[1]}", timeout=3600
        )
        yield client
        client.close()
