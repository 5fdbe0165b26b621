from rackmsr_proto.v1 import peer_pb2 as _peer_pb2
from rackmsr_proto.v1 import storage_pb2 as _storage_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Step(_message.Message):
    __slots__ = ("host", "rebuilds", "sources", "method", "words", "roots")
    class Word(_message.Message):
        __slots__ = ("helpers", "sliced")
        HELPERS_FIELD_NUMBER: _ClassVar[int]
        SLICED_FIELD_NUMBER: _ClassVar[int]
        helpers: _containers.RepeatedScalarFieldContainer[int]
        sliced: bool
        def __init__(self, helpers: _Optional[_Iterable[int]] = ..., sliced: _Optional[bool] = ...) -> None: ...
    class Root(_message.Message):
        __slots__ = ("shard", "digit")
        SHARD_FIELD_NUMBER: _ClassVar[int]
        DIGIT_FIELD_NUMBER: _ClassVar[int]
        shard: int
        digit: int
        def __init__(self, shard: _Optional[int] = ..., digit: _Optional[int] = ...) -> None: ...
    HOST_FIELD_NUMBER: _ClassVar[int]
    REBUILDS_FIELD_NUMBER: _ClassVar[int]
    SOURCES_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    WORDS_FIELD_NUMBER: _ClassVar[int]
    ROOTS_FIELD_NUMBER: _ClassVar[int]
    host: int
    rebuilds: _containers.RepeatedScalarFieldContainer[int]
    sources: _containers.RepeatedScalarFieldContainer[int]
    method: str
    words: _containers.RepeatedCompositeFieldContainer[Step.Word]
    roots: _containers.RepeatedCompositeFieldContainer[Step.Root]
    def __init__(self, host: _Optional[int] = ..., rebuilds: _Optional[_Iterable[int]] = ..., sources: _Optional[_Iterable[int]] = ..., method: _Optional[str] = ..., words: _Optional[_Iterable[_Union[Step.Word, _Mapping]]] = ..., roots: _Optional[_Iterable[_Union[Step.Root, _Mapping]]] = ...) -> None: ...

class RebuildRequest(_message.Message):
    __slots__ = ("jobs", "steps", "nodes", "relayers", "bytes_per_second", "tickets")
    class Job(_message.Message):
        __slots__ = ("segment", "step", "placement", "targets")
        SEGMENT_FIELD_NUMBER: _ClassVar[int]
        STEP_FIELD_NUMBER: _ClassVar[int]
        PLACEMENT_FIELD_NUMBER: _ClassVar[int]
        TARGETS_FIELD_NUMBER: _ClassVar[int]
        segment: bytes
        step: int
        placement: _containers.RepeatedScalarFieldContainer[int]
        targets: _containers.RepeatedScalarFieldContainer[int]
        def __init__(self, segment: _Optional[bytes] = ..., step: _Optional[int] = ..., placement: _Optional[_Iterable[int]] = ..., targets: _Optional[_Iterable[int]] = ...) -> None: ...
    JOBS_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    RELAYERS_FIELD_NUMBER: _ClassVar[int]
    BYTES_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    TICKETS_FIELD_NUMBER: _ClassVar[int]
    jobs: _containers.RepeatedCompositeFieldContainer[RebuildRequest.Job]
    steps: _containers.RepeatedCompositeFieldContainer[Step]
    nodes: _containers.RepeatedCompositeFieldContainer[_peer_pb2.Endpoint]
    relayers: _containers.RepeatedCompositeFieldContainer[_peer_pb2.Endpoint]
    bytes_per_second: int
    tickets: _containers.RepeatedCompositeFieldContainer[_peer_pb2.Ticket]
    def __init__(self, jobs: _Optional[_Iterable[_Union[RebuildRequest.Job, _Mapping]]] = ..., steps: _Optional[_Iterable[_Union[Step, _Mapping]]] = ..., nodes: _Optional[_Iterable[_Union[_peer_pb2.Endpoint, _Mapping]]] = ..., relayers: _Optional[_Iterable[_Union[_peer_pb2.Endpoint, _Mapping]]] = ..., bytes_per_second: _Optional[int] = ..., tickets: _Optional[_Iterable[_Union[_peer_pb2.Ticket, _Mapping]]] = ...) -> None: ...

class RebuildProgress(_message.Message):
    __slots__ = ("flows", "helper_read_bytes", "finished_jobs", "fault", "relayed_bytes")
    class RelayedBytesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    FLOWS_FIELD_NUMBER: _ClassVar[int]
    HELPER_READ_BYTES_FIELD_NUMBER: _ClassVar[int]
    FINISHED_JOBS_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    RELAYED_BYTES_FIELD_NUMBER: _ClassVar[int]
    flows: _containers.RepeatedCompositeFieldContainer[_peer_pb2.Flow]
    helper_read_bytes: int
    finished_jobs: int
    fault: _peer_pb2.Fault
    relayed_bytes: _containers.ScalarMap[str, int]
    def __init__(self, flows: _Optional[_Iterable[_Union[_peer_pb2.Flow, _Mapping]]] = ..., helper_read_bytes: _Optional[int] = ..., finished_jobs: _Optional[int] = ..., fault: _Optional[_Union[_peer_pb2.Fault, _Mapping]] = ..., relayed_bytes: _Optional[_Mapping[str, int]] = ...) -> None: ...

class HelpRequest(_message.Message):
    __slots__ = ("profile", "jobs", "steps", "nodes")
    class Job(_message.Message):
        __slots__ = ("segment_id", "geometry", "step", "rack", "placement")
        SEGMENT_ID_FIELD_NUMBER: _ClassVar[int]
        GEOMETRY_FIELD_NUMBER: _ClassVar[int]
        STEP_FIELD_NUMBER: _ClassVar[int]
        RACK_FIELD_NUMBER: _ClassVar[int]
        PLACEMENT_FIELD_NUMBER: _ClassVar[int]
        segment_id: bytes
        geometry: _storage_pb2.Geometry
        step: int
        rack: int
        placement: _containers.RepeatedScalarFieldContainer[int]
        def __init__(self, segment_id: _Optional[bytes] = ..., geometry: _Optional[_Union[_storage_pb2.Geometry, _Mapping]] = ..., step: _Optional[int] = ..., rack: _Optional[int] = ..., placement: _Optional[_Iterable[int]] = ...) -> None: ...
    PROFILE_FIELD_NUMBER: _ClassVar[int]
    JOBS_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    profile: _storage_pb2.Profile
    jobs: _containers.RepeatedCompositeFieldContainer[HelpRequest.Job]
    steps: _containers.RepeatedCompositeFieldContainer[Step]
    nodes: _containers.RepeatedCompositeFieldContainer[_peer_pb2.Endpoint]
    def __init__(self, profile: _Optional[_Union[_storage_pb2.Profile, _Mapping]] = ..., jobs: _Optional[_Iterable[_Union[HelpRequest.Job, _Mapping]]] = ..., steps: _Optional[_Iterable[_Union[Step, _Mapping]]] = ..., nodes: _Optional[_Iterable[_Union[_peer_pb2.Endpoint, _Mapping]]] = ...) -> None: ...

class HelpReply(_message.Message):
    __slots__ = ("data", "checksum", "read_bytes", "in_rack_wire_bytes")
    DATA_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    READ_BYTES_FIELD_NUMBER: _ClassVar[int]
    IN_RACK_WIRE_BYTES_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    checksum: int
    read_bytes: int
    in_rack_wire_bytes: int
    def __init__(self, data: _Optional[bytes] = ..., checksum: _Optional[int] = ..., read_bytes: _Optional[int] = ..., in_rack_wire_bytes: _Optional[int] = ...) -> None: ...

class FinishRequest(_message.Message):
    __slots__ = ("data", "checksum", "order", "racks", "host")
    DATA_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    RACKS_FIELD_NUMBER: _ClassVar[int]
    HOST_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    checksum: int
    order: RebuildRequest
    racks: _containers.RepeatedScalarFieldContainer[int]
    host: str
    def __init__(self, data: _Optional[bytes] = ..., checksum: _Optional[int] = ..., order: _Optional[_Union[RebuildRequest, _Mapping]] = ..., racks: _Optional[_Iterable[int]] = ..., host: _Optional[str] = ...) -> None: ...
