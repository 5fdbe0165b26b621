"""The network between the cluster's processes, over gRPC."""

import asyncio
import socket
from contextlib import suppress
from typing import Any

import grpc

from rackmsr_proto.errors import peer_failed
from rackmsr_proto.rpc import channels, methods, tls
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.rpc.methods import Method
from rackmsr_proto.rpc.network import Call, Line, Request
from rackmsr_proto.v1.settings_pb2 import Settings

# For the calls that a failed channel still has.
_CLOSE_GRACE_SECONDS = 5.0
# How long a look-up of a name may take, and how long its result is used.
_RESOLVE_SECONDS = 0.5
_RESOLVED_SECONDS = 5.0


class GrpcNetwork:
    def __init__(self, settings: Settings, spawn: Spawn) -> None:
        self.authorization = channels.bearer(channels.read_token(settings.cluster_token_file))
        self.spawn = spawn
        self.name = settings.name
        self._certificates = tls.of_role(settings)
        # By name, until when and to what.
        self._resolved: dict[str, tuple[float, str]] = {}

    @property
    def chain(self) -> tls.Chain | None:
        return self._certificates.chain if self._certificates else None

    @property
    def certificate_end(self) -> float:
        """The Unix time at which the certificate in use or its CA ends, whichever is first; 0 without TLS."""
        return chain.end if (chain := self.chain) else 0.0

    def line(self, name: str, address: str) -> Line:
        return _Line(self, name, address)

    async def resolve(self, host: str) -> str:
        loop = asyncio.get_running_loop()
        until, found = self._resolved.get(host, (0.0, host))
        if loop.time() >= until and not host.startswith("["):
            with suppress(OSError, TimeoutError):
                async with asyncio.timeout(_RESOLVE_SECONDS):
                    # A host that is given by name listens on IPv4.
                    address = str((await loop.getaddrinfo(host, None, family=socket.AF_INET))[0][4][0])
                found = host if address.startswith("127.") else address
            self._resolved[host] = loop.time() + _RESOLVED_SECONDS, found
        return found


class _Line:
    def __init__(self, network: GrpcNetwork, name: str, address: str) -> None:
        self._network = network
        self._name = name
        self._address = address
        self._channel: grpc.aio.Channel | None = None
        self._chain: tls.Chain | None = None
        self._callables: dict[Method[Any, Any], Any] = {}

    @property
    def is_open(self) -> bool:
        return self._channel is not None and self._channel.get_state() is grpc.ChannelConnectivity.READY

    def start(self, method: Method[Any, Any], request: Request | None, timeout: float | None) -> Call:
        metadata = (
            (channels.AUTHORIZATION, self._network.authorization),
            (channels.ADDRESSEE, self._name),
            (channels.REQUEST_ID, channels.request_id.get()),
        )
        call: Call = self._callable(method)(request, timeout=timeout, metadata=metadata)
        return call

    async def close(self, grace: float | None = None) -> None:
        if self._channel:
            await self._channel.close(grace)

    def _callable(self, method: Method[Any, Any]) -> Any:
        state = self._channel.get_state() if self._channel else None
        if state is not grpc.ChannelConnectivity.READY:
            self._prepare(state)
        if method not in self._callables:
            create = getattr(self._channel, method.shape)
            self._callables[method] = create(method.path, methods.serialize, method.parse_reply)
        return self._callables[method]

    def _prepare(self, state: grpc.ChannelConnectivity | None) -> None:
        """For a new connection. One that stands is left alone: only a handshake needs a certificate."""
        chain = self._network.chain
        if chain and (lapse := chain.lapse()):
            # The peer would hang up, and not say why.
            whose = f"the certificate of {self._network.name} or its CA"
            raise peer_failed(self._name, f"{self._name} is out of reach: {whose} {lapse}")
        is_outdated = state is grpc.ChannelConnectivity.IDLE and chain is not self._chain
        # A failed channel would refuse calls until its back-off ends; a new one tries at once.
        if is_outdated or state in (None, grpc.ChannelConnectivity.TRANSIENT_FAILURE):
            if self._channel:
                self._network.spawn(self._channel.close(_CLOSE_GRACE_SECONDS))
            self._channel, self._chain = _connect(self._address, chain), chain
            self._callables.clear()


def _connect(address: str, chain: tls.Chain | None) -> grpc.aio.Channel:
    if chain is None:
        return grpc.aio.insecure_channel(address, channels.CLIENT_OPTIONS)
    credentials = grpc.ssl_channel_credentials(chain.ca, chain.key, chain.certificate)
    return grpc.aio.secure_channel(address, credentials, channels.CLIENT_OPTIONS)
