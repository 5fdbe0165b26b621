"""Scoped keys: credentials that reach data alone, through S3 and gRPC."""

from collections.abc import Sequence

from rackmsr._convert import convert
from rackmsr._transport import Transport
from rackmsr.results import AccessKey, NewKey
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.keys import check_text
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1.access_pb2 import KeyRequest
from rackmsr_proto.v1.peer_pb2 import Empty


class Keys:
    """A client's `keys`. These calls need the client token."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    def add(self, name: str, *, buckets: Sequence[str] = (), read_only: bool = False) -> NewKey:
        """With no `buckets` it reaches all data. No later call gives its secrets.

        Raises PreconditionFailed if the name is taken.
        """
        check_text(name, "key's name")
        if isinstance(buckets, str):
            raise InvalidArgument("give a list of buckets, not one bucket")
        for bucket in buckets:
            check_text(bucket, "bucket")
        request = KeyRequest(
            name=name, buckets=buckets, read_only=read_only, write_id=self._transport.new_write_id()
        )
        return convert(NewKey, self._transport.write(methods.ADD_KEY, request))

    def remove(self, name: str) -> None:
        """It stops working within 5 s, in calls under way too. Raises NotFound."""
        check_text(name, "key's name")
        request = KeyRequest(name=name, write_id=self._transport.new_write_id())
        self._transport.write(methods.REMOVE_KEY, request)

    def list(self) -> Sequence[AccessKey]:
        found = self._transport.call(methods.LIST_KEYS, Empty()).keys
        return [AccessKey(key.name, key.id, [*key.buckets], key.read_only, key.created_ns) for key in found]
