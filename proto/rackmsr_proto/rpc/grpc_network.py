"""The network between the cluster's processes, over gRPC."""

from typing import Any

import grpc

from rackmsr_proto.rpc import channels, methods
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.rpc.methods import Method
from rackmsr_proto.rpc.network import Call, Line, Request
from rackmsr_proto.v1.settings_pb2 import Settings

# For the calls that a failed channel still has.
_CLOSE_GRACE_SECONDS = 5.0


class GrpcNetwork:
    certificate_end = 0.0

    def __init__(self, settings: Settings, spawn: Spawn) -> None:
        self.authorization = channels.bearer(channels.read_token(settings.cluster_token_file))
        self.spawn = spawn
        self._tls = None
        if settings.ca_file:
            files = (settings.ca_file, settings.key_file, settings.certificate_file)
            self._tls = grpc.ssl_channel_credentials(*map(channels.read_credential, files))

    def line(self, name: str, address: str) -> Line:
        return _Line(self, name, address)

    def connect(self, address: str) -> grpc.aio.Channel:
        if self._tls:
            return grpc.aio.secure_channel(address, self._tls, channels.CLIENT_OPTIONS)
        return grpc.aio.insecure_channel(address, channels.CLIENT_OPTIONS)


class _Line:
    def __init__(self, network: GrpcNetwork, name: str, address: str) -> None:
        self._network = network
        self._name = name
        self._address = address
        self._channel: grpc.aio.Channel | None = None
        self._callables: dict[Method[Any, Any], Any] = {}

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
        # A failed channel would refuse calls until its back-off ends; a new one tries at once.
        if self._channel is None or self._channel.get_state() is grpc.ChannelConnectivity.TRANSIENT_FAILURE:
            if self._channel:
                self._network.spawn(self._channel.close(_CLOSE_GRACE_SECONDS))
            self._channel = self._network.connect(self._address)
            self._callables.clear()
        if method not in self._callables:
            create = getattr(self._channel, method.shape)
            self._callables[method] = create(method.path, methods.serialize, method.parse_reply)
        return self._callables[method]
