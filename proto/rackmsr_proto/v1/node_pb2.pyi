from rackmsr_proto.v1 import peer_pb2 as _peer_pb2
from rackmsr_proto.v1 import storage_pb2 as _storage_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class WriteRequest(_message.Message):
    __slots__ = ("data", "pieces", "ticket", "frees_space")
    DATA_FIELD_NUMBER: _ClassVar[int]
    PIECES_FIELD_NUMBER: _ClassVar[int]
    TICKET_FIELD_NUMBER: _ClassVar[int]
    FREES_SPACE_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    pieces: _containers.RepeatedCompositeFieldContainer[Piece]
    ticket: _peer_pb2.Ticket
    frees_space: bool
    def __init__(self, data: _Optional[bytes] = ..., pieces: _Optional[_Iterable[_Union[Piece, _Mapping]]] = ..., ticket: _Optional[_Union[_peer_pb2.Ticket, _Mapping]] = ..., frees_space: _Optional[bool] = ...) -> None: ...

class Piece(_message.Message):
    __slots__ = ("shard", "layers", "width", "segment")
    SHARD_FIELD_NUMBER: _ClassVar[int]
    LAYERS_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    SEGMENT_FIELD_NUMBER: _ClassVar[int]
    shard: _peer_pb2.ShardId
    layers: int
    width: int
    segment: bytes
    def __init__(self, shard: _Optional[_Union[_peer_pb2.ShardId, _Mapping]] = ..., layers: _Optional[int] = ..., width: _Optional[int] = ..., segment: _Optional[bytes] = ...) -> None: ...

class ReadRequest(_message.Message):
    __slots__ = ("ranges",)
    RANGES_FIELD_NUMBER: _ClassVar[int]
    ranges: _containers.RepeatedCompositeFieldContainer[ShardRange]
    def __init__(self, ranges: _Optional[_Iterable[_Union[ShardRange, _Mapping]]] = ...) -> None: ...

class ShardRange(_message.Message):
    __slots__ = ("shard", "first_stripe", "stripe_count", "layers", "first_column", "columns")
    SHARD_FIELD_NUMBER: _ClassVar[int]
    FIRST_STRIPE_FIELD_NUMBER: _ClassVar[int]
    STRIPE_COUNT_FIELD_NUMBER: _ClassVar[int]
    LAYERS_FIELD_NUMBER: _ClassVar[int]
    FIRST_COLUMN_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    shard: _peer_pb2.ShardId
    first_stripe: int
    stripe_count: int
    layers: _containers.RepeatedScalarFieldContainer[int]
    first_column: int
    columns: int
    def __init__(self, shard: _Optional[_Union[_peer_pb2.ShardId, _Mapping]] = ..., first_stripe: _Optional[int] = ..., stripe_count: _Optional[int] = ..., layers: _Optional[_Iterable[int]] = ..., first_column: _Optional[int] = ..., columns: _Optional[int] = ...) -> None: ...

class ReadReply(_message.Message):
    __slots__ = ("data", "read_bytes")
    DATA_FIELD_NUMBER: _ClassVar[int]
    READ_BYTES_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    read_bytes: int
    def __init__(self, data: _Optional[bytes] = ..., read_bytes: _Optional[int] = ...) -> None: ...

class Batch(_message.Message):
    __slots__ = ("entries",)
    class Entry(_message.Message):
        __slots__ = ("request", "request_id")
        REQUEST_FIELD_NUMBER: _ClassVar[int]
        REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
        request: bytes
        request_id: str
        def __init__(self, request: _Optional[bytes] = ..., request_id: _Optional[str] = ...) -> None: ...
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[Batch.Entry]
    def __init__(self, entries: _Optional[_Iterable[_Union[Batch.Entry, _Mapping]]] = ...) -> None: ...

class Answers(_message.Message):
    __slots__ = ("answers",)
    class Answer(_message.Message):
        __slots__ = ("reply", "fault")
        REPLY_FIELD_NUMBER: _ClassVar[int]
        FAULT_FIELD_NUMBER: _ClassVar[int]
        reply: bytes
        fault: _peer_pb2.Fault
        def __init__(self, reply: _Optional[bytes] = ..., fault: _Optional[_Union[_peer_pb2.Fault, _Mapping]] = ...) -> None: ...
    ANSWERS_FIELD_NUMBER: _ClassVar[int]
    answers: _containers.RepeatedCompositeFieldContainer[Answers.Answer]
    def __init__(self, answers: _Optional[_Iterable[_Union[Answers.Answer, _Mapping]]] = ...) -> None: ...

class ShardList(_message.Message):
    __slots__ = ("shards",)
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    shards: _containers.RepeatedCompositeFieldContainer[_peer_pb2.ShardId]
    def __init__(self, shards: _Optional[_Iterable[_Union[_peer_pb2.ShardId, _Mapping]]] = ...) -> None: ...

class DeleteOrder(_message.Message):
    __slots__ = ("shards", "ticket")
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    TICKET_FIELD_NUMBER: _ClassVar[int]
    shards: _containers.RepeatedCompositeFieldContainer[_peer_pb2.ShardId]
    ticket: _peer_pb2.Ticket
    def __init__(self, shards: _Optional[_Iterable[_Union[_peer_pb2.ShardId, _Mapping]]] = ..., ticket: _Optional[_Union[_peer_pb2.Ticket, _Mapping]] = ...) -> None: ...

class Undeleted(_message.Message):
    __slots__ = ("shards", "failures", "reason")
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    FAILURES_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    shards: _containers.RepeatedCompositeFieldContainer[_peer_pb2.ShardId]
    failures: int
    reason: str
    def __init__(self, shards: _Optional[_Iterable[_Union[_peer_pb2.ShardId, _Mapping]]] = ..., failures: _Optional[int] = ..., reason: _Optional[str] = ...) -> None: ...

class Description(_message.Message):
    __slots__ = ("segment",)
    SEGMENT_FIELD_NUMBER: _ClassVar[int]
    segment: bytes
    def __init__(self, segment: _Optional[bytes] = ...) -> None: ...

class VerifyRequest(_message.Message):
    __slots__ = ("shards", "digests", "bytes_per_second")
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    DIGESTS_FIELD_NUMBER: _ClassVar[int]
    BYTES_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    shards: _containers.RepeatedCompositeFieldContainer[_peer_pb2.ShardId]
    digests: _containers.RepeatedScalarFieldContainer[bytes]
    bytes_per_second: int
    def __init__(self, shards: _Optional[_Iterable[_Union[_peer_pb2.ShardId, _Mapping]]] = ..., digests: _Optional[_Iterable[bytes]] = ..., bytes_per_second: _Optional[int] = ...) -> None: ...

class Verdict(_message.Message):
    __slots__ = ("fault",)
    FAULT_FIELD_NUMBER: _ClassVar[int]
    fault: _peer_pb2.Fault
    def __init__(self, fault: _Optional[_Union[_peer_pb2.Fault, _Mapping]] = ...) -> None: ...

class JournalRequest(_message.Message):
    __slots__ = ("with_contents",)
    WITH_CONTENTS_FIELD_NUMBER: _ClassVar[int]
    with_contents: bool
    def __init__(self, with_contents: _Optional[bool] = ...) -> None: ...

class JournalPage(_message.Message):
    __slots__ = ("report", "entries")
    REPORT_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    report: _peer_pb2.PingReply
    entries: _containers.RepeatedCompositeFieldContainer[_storage_pb2.Entry]
    def __init__(self, report: _Optional[_Union[_peer_pb2.PingReply, _Mapping]] = ..., entries: _Optional[_Iterable[_Union[_storage_pb2.Entry, _Mapping]]] = ...) -> None: ...

class TrimOrder(_message.Message):
    __slots__ = ("incarnation", "packed", "voided")
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    PACKED_FIELD_NUMBER: _ClassVar[int]
    VOIDED_FIELD_NUMBER: _ClassVar[int]
    incarnation: str
    packed: int
    voided: int
    def __init__(self, incarnation: _Optional[str] = ..., packed: _Optional[int] = ..., voided: _Optional[int] = ...) -> None: ...
