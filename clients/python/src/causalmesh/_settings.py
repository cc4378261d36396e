"""A client's settings."""

import os
from datetime import timedelta
from typing import TypeAlias, TypedDict, cast

from ._routing import Routing
from .errors import ConfigError

Seconds: TypeAlias = float | timedelta

DEFAULT_TIMEOUT = 5.0
_MAX_TIMEOUT = 86_400.0
_FROM_ENVIRONMENT = (
    "address",
    "password",
    "password_file",
    "ca_file",
    "tls_server_name",
    "machine",
)


class Settings(TypedDict, total=False):
    """The keyword arguments of a client. With none, it reaches `causalmesh dev`."""

    address: str
    """Seeds, separated by commas: `HOST:PORT`, `[IPV6]:PORT`, `http://HOST:PORT` or, for TLS,
    `https://HOST:PORT`. One that works is enough."""
    password: str
    password_file: str | os.PathLike[str]
    """Wins over `password`, and each line is tried in turn. It is read again for every connection
    and after every refusal, so that a rotation fails no call."""
    tls: bool
    """Turns on TLS, trusting the system's certificate authorities."""
    ca_file: str | os.PathLike[str]
    """Turns on TLS, trusting only these PEM certificates, which are read for every connection."""
    tls_server_name: str
    """Turns on TLS, and is expected in every node's certificate. By default a seed must have its
    own host name, and the other members the first seed's."""
    machine: str
    """The Kubernetes node that this program runs on, for the routing "local"."""
    timeout: Seconds
    """Bounds each call with its retries, and `connect`. The default is 5 s and the most a day."""
    routing: Routing
    unary: bool
    """Makes each call a gRPC call of its own, which is slower and lets a proxy see it. By default
    all calls that are ready for a node share a message on one stream."""
    discovery: bool
    """If false, connects to the seeds alone and not to the members that they list."""


def with_environment(settings: Settings) -> Settings:
    """Adds what the `CAUSALMESH_*` variables say, where `settings` says nothing."""
    found = {name: os.getenv(f"CAUSALMESH_{name.upper()}", "") for name in _FROM_ENVIRONMENT}
    if "password" in settings:
        del found["password_file"]
    defaults = {name: value.strip() for name, value in found.items() if value.strip()}
    return cast(Settings, {**defaults, **settings})


def check_names(settings: Settings) -> None:
    if unknown := settings.keys() - Settings.__optional_keys__:
        known = ", ".join(Settings.__annotations__)
        raise ConfigError(f"there is no setting {min(unknown)!r}: use one of {known}")


def in_seconds(time: Seconds) -> float:
    return time.total_seconds() if isinstance(time, timedelta) else time


def checked_timeout(timeout: Seconds) -> float:
    if not isinstance(timeout, int | float | timedelta) or not in_seconds(timeout) > 0:
        raise ConfigError(f"the timeout is {timeout!r}: give a number of seconds above zero")
    return min(in_seconds(timeout), _MAX_TIMEOUT)
