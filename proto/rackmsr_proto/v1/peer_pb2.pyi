from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Empty(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class PingRequest(_message.Message):
    __slots__ = ("reach",)
    REACH_FIELD_NUMBER: _ClassVar[int]
    reach: _containers.RepeatedCompositeFieldContainer[Endpoint]
    def __init__(self, reach: _Optional[_Iterable[_Union[Endpoint, _Mapping]]] = ...) -> None: ...

class PingReply(_message.Message):
    __slots__ = ("incarnation", "shards", "stored_bytes", "free_bytes", "capacity_bytes", "ticket", "journal", "disk", "certificate_end", "unreached", "door")
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    STORED_BYTES_FIELD_NUMBER: _ClassVar[int]
    FREE_BYTES_FIELD_NUMBER: _ClassVar[int]
    CAPACITY_BYTES_FIELD_NUMBER: _ClassVar[int]
    TICKET_FIELD_NUMBER: _ClassVar[int]
    JOURNAL_FIELD_NUMBER: _ClassVar[int]
    DISK_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_END_FIELD_NUMBER: _ClassVar[int]
    UNREACHED_FIELD_NUMBER: _ClassVar[int]
    DOOR_FIELD_NUMBER: _ClassVar[int]
    incarnation: str
    shards: int
    stored_bytes: int
    free_bytes: int
    capacity_bytes: int
    ticket: Ticket
    journal: JournalReport
    disk: DiskReport
    certificate_end: float
    unreached: _containers.RepeatedScalarFieldContainer[str]
    door: Door
    def __init__(self, incarnation: _Optional[str] = ..., shards: _Optional[int] = ..., stored_bytes: _Optional[int] = ..., free_bytes: _Optional[int] = ..., capacity_bytes: _Optional[int] = ..., ticket: _Optional[_Union[Ticket, _Mapping]] = ..., journal: _Optional[_Union[JournalReport, _Mapping]] = ..., disk: _Optional[_Union[DiskReport, _Mapping]] = ..., certificate_end: _Optional[float] = ..., unreached: _Optional[_Iterable[str]] = ..., door: _Optional[_Union[Door, _Mapping]] = ...) -> None: ...

class Door(_message.Message):
    __slots__ = ("address", "key", "clock", "served")
    class Served(_message.Message):
        __slots__ = ("payload_bytes", "wire_bytes", "request_bytes")
        PAYLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
        WIRE_BYTES_FIELD_NUMBER: _ClassVar[int]
        REQUEST_BYTES_FIELD_NUMBER: _ClassVar[int]
        payload_bytes: int
        wire_bytes: int
        request_bytes: int
        def __init__(self, payload_bytes: _Optional[int] = ..., wire_bytes: _Optional[int] = ..., request_bytes: _Optional[int] = ...) -> None: ...
    class ServedEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: Door.Served
        def __init__(self, key: _Optional[int] = ..., value: _Optional[_Union[Door.Served, _Mapping]] = ...) -> None: ...
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    SERVED_FIELD_NUMBER: _ClassVar[int]
    address: str
    key: bytes
    clock: float
    served: _containers.MessageMap[int, Door.Served]
    def __init__(self, address: _Optional[str] = ..., key: _Optional[bytes] = ..., clock: _Optional[float] = ..., served: _Optional[_Mapping[int, Door.Served]] = ...) -> None: ...

class DiskReport(_message.Message):
    __slots__ = ("state", "reason", "stuck_seconds")
    STATE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    STUCK_SECONDS_FIELD_NUMBER: _ClassVar[int]
    state: str
    reason: str
    stuck_seconds: float
    def __init__(self, state: _Optional[str] = ..., reason: _Optional[str] = ..., stuck_seconds: _Optional[float] = ...) -> None: ...

class Ticket(_message.Message):
    __slots__ = ("life", "changes")
    LIFE_FIELD_NUMBER: _ClassVar[int]
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    life: int
    changes: int
    def __init__(self, life: _Optional[int] = ..., changes: _Optional[int] = ...) -> None: ...

class JournalReport(_message.Message):
    __slots__ = ("highest", "packed", "voided", "next_trim", "used_bytes", "free_bytes", "reserve_bytes", "failure")
    HIGHEST_FIELD_NUMBER: _ClassVar[int]
    PACKED_FIELD_NUMBER: _ClassVar[int]
    VOIDED_FIELD_NUMBER: _ClassVar[int]
    NEXT_TRIM_FIELD_NUMBER: _ClassVar[int]
    USED_BYTES_FIELD_NUMBER: _ClassVar[int]
    FREE_BYTES_FIELD_NUMBER: _ClassVar[int]
    RESERVE_BYTES_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    highest: int
    packed: int
    voided: int
    next_trim: int
    used_bytes: int
    free_bytes: int
    reserve_bytes: int
    failure: str
    def __init__(self, highest: _Optional[int] = ..., packed: _Optional[int] = ..., voided: _Optional[int] = ..., next_trim: _Optional[int] = ..., used_bytes: _Optional[int] = ..., free_bytes: _Optional[int] = ..., reserve_bytes: _Optional[int] = ..., failure: _Optional[str] = ...) -> None: ...

class Endpoint(_message.Message):
    __slots__ = ("name", "rack", "address")
    NAME_FIELD_NUMBER: _ClassVar[int]
    RACK_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    name: str
    rack: str
    address: str
    def __init__(self, name: _Optional[str] = ..., rack: _Optional[str] = ..., address: _Optional[str] = ...) -> None: ...

class ShardId(_message.Message):
    __slots__ = ("segment_id", "index")
    SEGMENT_ID_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    segment_id: bytes
    index: int
    def __init__(self, segment_id: _Optional[bytes] = ..., index: _Optional[int] = ...) -> None: ...

class Fault(_message.Message):
    __slots__ = ("kind", "peer", "shard", "message", "disk", "witness")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        PEER_FAILED: _ClassVar[Fault.Kind]
        SHARD_MISSING: _ClassVar[Fault.Kind]
        SHARD_CORRUPT: _ClassVar[Fault.Kind]
        DISK_FULL: _ClassVar[Fault.Kind]
        WRONG_RESULT: _ClassVar[Fault.Kind]
        STALE: _ClassVar[Fault.Kind]
        WRITE_FAILED: _ClassVar[Fault.Kind]
    PEER_FAILED: Fault.Kind
    SHARD_MISSING: Fault.Kind
    SHARD_CORRUPT: Fault.Kind
    DISK_FULL: Fault.Kind
    WRONG_RESULT: Fault.Kind
    STALE: Fault.Kind
    WRITE_FAILED: Fault.Kind
    KIND_FIELD_NUMBER: _ClassVar[int]
    PEER_FIELD_NUMBER: _ClassVar[int]
    SHARD_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    DISK_FIELD_NUMBER: _ClassVar[int]
    WITNESS_FIELD_NUMBER: _ClassVar[int]
    kind: Fault.Kind
    peer: str
    shard: ShardId
    message: str
    disk: str
    witness: str
    def __init__(self, kind: _Optional[_Union[Fault.Kind, str]] = ..., peer: _Optional[str] = ..., shard: _Optional[_Union[ShardId, _Mapping]] = ..., message: _Optional[str] = ..., disk: _Optional[str] = ..., witness: _Optional[str] = ...) -> None: ...

class Flow(_message.Message):
    __slots__ = ("source", "destination", "operation", "payload_bytes", "wire_bytes")
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    DESTINATION_FIELD_NUMBER: _ClassVar[int]
    OPERATION_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
    WIRE_BYTES_FIELD_NUMBER: _ClassVar[int]
    source: str
    destination: str
    operation: str
    payload_bytes: int
    wire_bytes: int
    def __init__(self, source: _Optional[str] = ..., destination: _Optional[str] = ..., operation: _Optional[str] = ..., payload_bytes: _Optional[int] = ..., wire_bytes: _Optional[int] = ...) -> None: ...
