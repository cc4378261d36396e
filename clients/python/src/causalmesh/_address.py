"""Addresses as people write them."""

import re
import socket
from contextlib import suppress
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple

from .errors import ConfigError

_ADDRESS = re.compile(
    r"""(?:(?P<scheme>grpcs?|https?)://)?
        (?:(?:(?P<name>[0-9]*[a-z._-][a-z0-9._-]*)|\[(?P<ip>[0-9a-f:.]+)\])(?::(?P<port>[0-9]{1,5}))?
          |(?P<bare_ip>[0-9a-f:.]+))/?""",
    re.VERBOSE,
)
_DEFAULT_PORTS = {"http": 80, "https": 443}


class Address(NamedTuple):
    host: str
    """A name in lower case, or an IP address without brackets."""
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def is_local(self) -> bool:
        """Whether the address is one of this machine's. Only those can be bound."""
        with suppress(ValueError, OSError):
            ip = ip_address(self.host)
            if not ip.is_loopback:
                family = socket.AF_INET6 if isinstance(ip, IPv6Address) else socket.AF_INET
                with socket.socket(family, socket.SOCK_DGRAM) as probe:
                    probe.bind((self.host, 0))
            return True
        return self.host == "localhost"


def parse_address(text: str) -> tuple[Address, bool | None]:
    """Reads `HOST`, `HOST:PORT` or a URL. A URL's scheme also says whether to use TLS."""
    if "@" in text or "?" in text:
        raise ConfigError(
            "an address takes no password or options: "
            "set CAUSALMESH_PASSWORD or CAUSALMESH_PASSWORD_FILE"
        )
    if parts := _ADDRESS.fullmatch(text.strip().strip("\"'").lower()):
        scheme = parts["scheme"]
        port = int(parts["port"] or _DEFAULT_PORTS.get(scheme, 7400))
        with suppress(ValueError):
            host = parts["name"] or str(IPv6Address(parts["ip"] or parts["bare_ip"]))
            if 0 < port < 1 << 16:
                return Address(host, port), scheme.endswith("s") if scheme else None
    raise ConfigError(
        f"{text!r} is not an address: "
        "write HOST:PORT, [IPV6]:PORT, http://HOST:PORT or https://HOST:PORT"
    )
