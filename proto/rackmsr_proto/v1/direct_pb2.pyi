from rackmsr_proto.v1 import peer_pb2 as _peer_pb2
from rackmsr_proto.v1 import storage_pb2 as _storage_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class FetchRequest(_message.Message):
    __slots__ = ("grant", "first_stripe")
    GRANT_FIELD_NUMBER: _ClassVar[int]
    FIRST_STRIPE_FIELD_NUMBER: _ClassVar[int]
    grant: Grant
    first_stripe: int
    def __init__(self, grant: _Optional[_Union[Grant, _Mapping]] = ..., first_stripe: _Optional[int] = ...) -> None: ...

class FetchReply(_message.Message):
    __slots__ = ("data", "table")
    DATA_FIELD_NUMBER: _ClassVar[int]
    TABLE_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    table: bytes
    def __init__(self, data: _Optional[bytes] = ..., table: _Optional[bytes] = ...) -> None: ...

class Grant(_message.Message):
    __slots__ = ("terms", "signature")
    class Terms(_message.Message):
        __slots__ = ("shard", "first_stripe", "stripe_count", "expires", "issuer")
        SHARD_FIELD_NUMBER: _ClassVar[int]
        FIRST_STRIPE_FIELD_NUMBER: _ClassVar[int]
        STRIPE_COUNT_FIELD_NUMBER: _ClassVar[int]
        EXPIRES_FIELD_NUMBER: _ClassVar[int]
        ISSUER_FIELD_NUMBER: _ClassVar[int]
        shard: _peer_pb2.ShardId
        first_stripe: int
        stripe_count: int
        expires: float
        issuer: int
        def __init__(self, shard: _Optional[_Union[_peer_pb2.ShardId, _Mapping]] = ..., first_stripe: _Optional[int] = ..., stripe_count: _Optional[int] = ..., expires: _Optional[float] = ..., issuer: _Optional[int] = ...) -> None: ...
    TERMS_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    terms: bytes
    signature: bytes
    def __init__(self, terms: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Route(_message.Message):
    __slots__ = ("legs",)
    class Source(_message.Message):
        __slots__ = ("node", "address", "host", "digest", "grant")
        NODE_FIELD_NUMBER: _ClassVar[int]
        ADDRESS_FIELD_NUMBER: _ClassVar[int]
        HOST_FIELD_NUMBER: _ClassVar[int]
        DIGEST_FIELD_NUMBER: _ClassVar[int]
        GRANT_FIELD_NUMBER: _ClassVar[int]
        node: str
        address: str
        host: str
        digest: bytes
        grant: Grant
        def __init__(self, node: _Optional[str] = ..., address: _Optional[str] = ..., host: _Optional[str] = ..., digest: _Optional[bytes] = ..., grant: _Optional[_Union[Grant, _Mapping]] = ...) -> None: ...
    class Leg(_message.Message):
        __slots__ = ("offset", "start", "end", "geometry", "sources")
        class SourcesEntry(_message.Message):
            __slots__ = ("key", "value")
            KEY_FIELD_NUMBER: _ClassVar[int]
            VALUE_FIELD_NUMBER: _ClassVar[int]
            key: int
            value: Route.Source
            def __init__(self, key: _Optional[int] = ..., value: _Optional[_Union[Route.Source, _Mapping]] = ...) -> None: ...
        OFFSET_FIELD_NUMBER: _ClassVar[int]
        START_FIELD_NUMBER: _ClassVar[int]
        END_FIELD_NUMBER: _ClassVar[int]
        GEOMETRY_FIELD_NUMBER: _ClassVar[int]
        SOURCES_FIELD_NUMBER: _ClassVar[int]
        offset: int
        start: int
        end: int
        geometry: _storage_pb2.Geometry
        sources: _containers.MessageMap[int, Route.Source]
        def __init__(self, offset: _Optional[int] = ..., start: _Optional[int] = ..., end: _Optional[int] = ..., geometry: _Optional[_Union[_storage_pb2.Geometry, _Mapping]] = ..., sources: _Optional[_Mapping[int, Route.Source]] = ...) -> None: ...
    LEGS_FIELD_NUMBER: _ClassVar[int]
    legs: _containers.RepeatedCompositeFieldContainer[Route.Leg]
    def __init__(self, legs: _Optional[_Iterable[_Union[Route.Leg, _Mapping]]] = ...) -> None: ...
