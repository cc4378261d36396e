"""From an address to a connection that a node has admitted."""

import threading
import time
from dataclasses import dataclass, field

import grpc

from ._address import Address, parse_address
from ._credentials import Metadata, Passwords, read_authorities
from ._failures import describe, verdict
from ._settings import Settings
from ._write import MAX_MESSAGE_BYTES
from .errors import ConfigError, UnauthenticatedError, UnavailableError
from .v1 import cache_pb2 as pb

SERVICE = "/causalmesh.v1.Cache/"

# Where `causalmesh dev` listens.
_DEFAULT_ADDRESS = "127.0.0.1:7400"
_OPTIONS: list[tuple[str, int | str]] = [
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.enable_retries", 0),
    ("grpc.enable_http_proxy", 0),
    ("grpc.service_config_disable_resolution", 1),
    # A new channel must be a new connection, and not inherit an old one's back-off.
    ("grpc.use_local_subchannel_pool", 1),
    # Calls leave a silent node much sooner. Pings only end its connection, and with it the writes
    # that still wait there, so they allow for a long pause.
    ("grpc.keepalive_time_ms", 5_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
]


@dataclass(frozen=True)
class Connection:
    address: Address
    channel: grpc.Channel
    password: Metadata = field(repr=False)
    status: pb.StatusResponse


class Dialer:
    """Opens channels, and closes those that are left when it is closed."""

    def __init__(self, settings: Settings) -> None:
        seeds = settings.get("address") or _DEFAULT_ADDRESS
        if not isinstance(seeds, str):
            raise ConfigError('the address is text: write "HOST:PORT,HOST:PORT" for several')
        # A password may hold a comma, and its first part must not be quoted as a bad address.
        texts = [seeds] if "@" in seeds or "?" in seeds else seeds.rstrip(", ").split(",")
        parsed = [parse_address(text) for text in texts]
        self.seeds = [address for address, _ in parsed]
        wishes = {wants_tls for _, wants_tls in parsed}
        self._ca_file, self._server_name = settings.get("ca_file"), settings.get("tls_server_name")
        self._tls = settings.get("tls") or self._ca_file or self._server_name or True in wishes
        if self._tls and False in wishes:
            raise ConfigError("an address asks for plain text while TLS is set up: write https://")
        if self._tls:
            read_authorities(self._ca_file)
        self._passwords = Passwords(settings.get("password"), settings.get("password_file"))
        self._lock = threading.Lock()
        self._channels: set[grpc.Channel] = set()
        self.is_closed = False

    def dial(self, address: Address, timeout: float) -> Connection:
        """Blocks. The caller must `hang_up`."""
        channel = self._open_channel(address)
        try:
            return self._authenticate(address, channel, time.monotonic() + timeout)
        except BaseException:
            self.hang_up(channel)
            raise

    def hang_up(self, channel: grpc.Channel) -> None:
        with self._lock:
            self._channels.discard(channel)
        channel.close()

    def close(self) -> None:
        with self._lock:
            self.is_closed = True
            channels, self._channels = self._channels, set()
        for channel in channels:
            channel.close()

    def _open_channel(self, address: Address) -> grpc.Channel:
        authorities = read_authorities(self._ca_file) if self._tls else None
        with self._lock:
            if self.is_closed:
                raise UnavailableError("the client is closed")
            if self._tls:
                # Members are listed by IP address, while their certificate names the service.
                name = self._server_name or (
                    address.host if address in self.seeds else self.seeds[0].host
                )
                options = [*_OPTIONS, ("grpc.ssl_target_name_override", _as_authority(name))]
                security = grpc.ssl_channel_credentials(authorities)
                channel = grpc.secure_channel(f"dns:///{address}", security, options)
            else:
                channel = grpc.insecure_channel(f"dns:///{address}", _OPTIONS)
            self._channels.add(channel)
        return channel

    def _authenticate(self, address: Address, channel: grpc.Channel, deadline: float) -> Connection:
        for password in self._passwords.candidates():
            try:
                ask: grpc.UnaryUnaryMultiCallable[bytes, pb.StatusResponse] = channel.unary_unary(
                    SERVICE + "Status", response_deserializer=pb.StatusResponse.FromString
                )
                status = ask(b"", timeout=deadline - time.monotonic(), metadata=password)
                return Connection(address, channel, password, status)
            # gRPC raises a ValueError once the channel is closed.
            except (grpc.RpcError, ValueError) as failure:
                refusal = verdict(failure) if isinstance(failure, grpc.RpcError) else None
                if not isinstance(refusal, UnauthenticatedError):
                    raise refusal or UnavailableError(
                        f"cannot connect to {address} ({describe(failure)}): "
                        "check that it is a node's gRPC port, and whether it wants TLS"
                    ) from None
        raise UnauthenticatedError(
            f"the password for {address} is missing or wrong: "
            "set CAUSALMESH_PASSWORD or CAUSALMESH_PASSWORD_FILE"
        )


def _as_authority(host: str) -> str:
    return f"[{host}]" if ":" in host else host
