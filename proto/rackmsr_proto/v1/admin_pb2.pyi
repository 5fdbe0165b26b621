from rackmsr_proto.v1 import peer_pb2 as _peer_pb2
from rackmsr_proto.v1 import storage_pb2 as _storage_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class StatusRequest(_message.Message):
    __slots__ = ("cached",)
    CACHED_FIELD_NUMBER: _ClassVar[int]
    cached: bool
    def __init__(self, cached: _Optional[bool] = ...) -> None: ...

class StatusReply(_message.Message):
    __slots__ = ("health", "missing_shards", "degraded_segments", "lost_segments", "queued_segments", "queue", "nodes", "racks", "coordinators", "catalog", "catalog_state", "notes", "profile", "write_quorum", "missing_copies", "conditions", "certificate_end", "relayers")
    class Node(_message.Message):
        __slots__ = ("name", "rack", "address", "state", "membership", "detail", "shards", "missing_shards", "stored_bytes", "free_bytes", "capacity_bytes", "journal_bytes", "disk")
        NAME_FIELD_NUMBER: _ClassVar[int]
        RACK_FIELD_NUMBER: _ClassVar[int]
        ADDRESS_FIELD_NUMBER: _ClassVar[int]
        STATE_FIELD_NUMBER: _ClassVar[int]
        MEMBERSHIP_FIELD_NUMBER: _ClassVar[int]
        DETAIL_FIELD_NUMBER: _ClassVar[int]
        SHARDS_FIELD_NUMBER: _ClassVar[int]
        MISSING_SHARDS_FIELD_NUMBER: _ClassVar[int]
        STORED_BYTES_FIELD_NUMBER: _ClassVar[int]
        FREE_BYTES_FIELD_NUMBER: _ClassVar[int]
        CAPACITY_BYTES_FIELD_NUMBER: _ClassVar[int]
        JOURNAL_BYTES_FIELD_NUMBER: _ClassVar[int]
        DISK_FIELD_NUMBER: _ClassVar[int]
        name: str
        rack: str
        address: str
        state: str
        membership: str
        detail: str
        shards: int
        missing_shards: int
        stored_bytes: int
        free_bytes: int
        capacity_bytes: int
        journal_bytes: int
        disk: str
        def __init__(self, name: _Optional[str] = ..., rack: _Optional[str] = ..., address: _Optional[str] = ..., state: _Optional[str] = ..., membership: _Optional[str] = ..., detail: _Optional[str] = ..., shards: _Optional[int] = ..., missing_shards: _Optional[int] = ..., stored_bytes: _Optional[int] = ..., free_bytes: _Optional[int] = ..., capacity_bytes: _Optional[int] = ..., journal_bytes: _Optional[int] = ..., disk: _Optional[str] = ...) -> None: ...
    class Condition(_message.Message):
        __slots__ = ("kind", "subject", "message", "runbook", "severity")
        KIND_FIELD_NUMBER: _ClassVar[int]
        SUBJECT_FIELD_NUMBER: _ClassVar[int]
        MESSAGE_FIELD_NUMBER: _ClassVar[int]
        RUNBOOK_FIELD_NUMBER: _ClassVar[int]
        SEVERITY_FIELD_NUMBER: _ClassVar[int]
        kind: str
        subject: str
        message: str
        runbook: str
        severity: str
        def __init__(self, kind: _Optional[str] = ..., subject: _Optional[str] = ..., message: _Optional[str] = ..., runbook: _Optional[str] = ..., severity: _Optional[str] = ...) -> None: ...
    class Rack(_message.Message):
        __slots__ = ("name", "relayer_address", "relayer_state")
        NAME_FIELD_NUMBER: _ClassVar[int]
        RELAYER_ADDRESS_FIELD_NUMBER: _ClassVar[int]
        RELAYER_STATE_FIELD_NUMBER: _ClassVar[int]
        name: str
        relayer_address: str
        relayer_state: str
        def __init__(self, name: _Optional[str] = ..., relayer_address: _Optional[str] = ..., relayer_state: _Optional[str] = ...) -> None: ...
    class Relayer(_message.Message):
        __slots__ = ("name", "rack", "address", "state")
        NAME_FIELD_NUMBER: _ClassVar[int]
        RACK_FIELD_NUMBER: _ClassVar[int]
        ADDRESS_FIELD_NUMBER: _ClassVar[int]
        STATE_FIELD_NUMBER: _ClassVar[int]
        name: str
        rack: str
        address: str
        state: str
        def __init__(self, name: _Optional[str] = ..., rack: _Optional[str] = ..., address: _Optional[str] = ..., state: _Optional[str] = ...) -> None: ...
    class Coordinator(_message.Message):
        __slots__ = ("name", "address", "state")
        NAME_FIELD_NUMBER: _ClassVar[int]
        ADDRESS_FIELD_NUMBER: _ClassVar[int]
        STATE_FIELD_NUMBER: _ClassVar[int]
        name: str
        address: str
        state: str
        def __init__(self, name: _Optional[str] = ..., address: _Optional[str] = ..., state: _Optional[str] = ...) -> None: ...
    class Queued(_message.Message):
        __slots__ = ("key", "missing_shards", "coordinator")
        KEY_FIELD_NUMBER: _ClassVar[int]
        MISSING_SHARDS_FIELD_NUMBER: _ClassVar[int]
        COORDINATOR_FIELD_NUMBER: _ClassVar[int]
        key: str
        missing_shards: int
        coordinator: str
        def __init__(self, key: _Optional[str] = ..., missing_shards: _Optional[int] = ..., coordinator: _Optional[str] = ...) -> None: ...
    HEALTH_FIELD_NUMBER: _ClassVar[int]
    MISSING_SHARDS_FIELD_NUMBER: _ClassVar[int]
    DEGRADED_SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    LOST_SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    QUEUED_SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    QUEUE_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    RACKS_FIELD_NUMBER: _ClassVar[int]
    COORDINATORS_FIELD_NUMBER: _ClassVar[int]
    CATALOG_FIELD_NUMBER: _ClassVar[int]
    CATALOG_STATE_FIELD_NUMBER: _ClassVar[int]
    NOTES_FIELD_NUMBER: _ClassVar[int]
    PROFILE_FIELD_NUMBER: _ClassVar[int]
    WRITE_QUORUM_FIELD_NUMBER: _ClassVar[int]
    MISSING_COPIES_FIELD_NUMBER: _ClassVar[int]
    CONDITIONS_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_END_FIELD_NUMBER: _ClassVar[int]
    RELAYERS_FIELD_NUMBER: _ClassVar[int]
    health: str
    missing_shards: int
    degraded_segments: int
    lost_segments: int
    queued_segments: int
    queue: _containers.RepeatedCompositeFieldContainer[StatusReply.Queued]
    nodes: _containers.RepeatedCompositeFieldContainer[StatusReply.Node]
    racks: _containers.RepeatedCompositeFieldContainer[StatusReply.Rack]
    coordinators: _containers.RepeatedCompositeFieldContainer[StatusReply.Coordinator]
    catalog: str
    catalog_state: str
    notes: _containers.RepeatedScalarFieldContainer[str]
    profile: _storage_pb2.Profile
    write_quorum: int
    missing_copies: int
    conditions: _containers.RepeatedCompositeFieldContainer[StatusReply.Condition]
    certificate_end: float
    relayers: _containers.RepeatedCompositeFieldContainer[StatusReply.Relayer]
    def __init__(self, health: _Optional[str] = ..., missing_shards: _Optional[int] = ..., degraded_segments: _Optional[int] = ..., lost_segments: _Optional[int] = ..., queued_segments: _Optional[int] = ..., queue: _Optional[_Iterable[_Union[StatusReply.Queued, _Mapping]]] = ..., nodes: _Optional[_Iterable[_Union[StatusReply.Node, _Mapping]]] = ..., racks: _Optional[_Iterable[_Union[StatusReply.Rack, _Mapping]]] = ..., coordinators: _Optional[_Iterable[_Union[StatusReply.Coordinator, _Mapping]]] = ..., catalog: _Optional[str] = ..., catalog_state: _Optional[str] = ..., notes: _Optional[_Iterable[str]] = ..., profile: _Optional[_Union[_storage_pb2.Profile, _Mapping]] = ..., write_quorum: _Optional[int] = ..., missing_copies: _Optional[int] = ..., conditions: _Optional[_Iterable[_Union[StatusReply.Condition, _Mapping]]] = ..., certificate_end: _Optional[float] = ..., relayers: _Optional[_Iterable[_Union[StatusReply.Relayer, _Mapping]]] = ...) -> None: ...

class TrafficReply(_message.Message):
    __slots__ = ("flows", "repairs")
    FLOWS_FIELD_NUMBER: _ClassVar[int]
    REPAIRS_FIELD_NUMBER: _ClassVar[int]
    flows: _containers.RepeatedCompositeFieldContainer[_peer_pb2.Flow]
    repairs: _containers.RepeatedCompositeFieldContainer[RepairReport]
    def __init__(self, flows: _Optional[_Iterable[_Union[_peer_pb2.Flow, _Mapping]]] = ..., repairs: _Optional[_Iterable[_Union[RepairReport, _Mapping]]] = ...) -> None: ...

class RepairRequest(_message.Message):
    __slots__ = ("strategy", "dry_run")
    STRATEGY_FIELD_NUMBER: _ClassVar[int]
    DRY_RUN_FIELD_NUMBER: _ClassVar[int]
    strategy: str
    dry_run: bool
    def __init__(self, strategy: _Optional[str] = ..., dry_run: _Optional[bool] = ...) -> None: ...

class RepairReport(_message.Message):
    __slots__ = ("strategy", "dry_run", "automatic", "finished_ns", "seconds", "rebuilt_shards", "rebuilt_bytes", "cross_rack_payload_bytes", "cross_rack_wire_bytes", "helper_read_bytes", "predicted_bytes", "cut_set_bound_bytes", "plain_bytes", "cases", "unrecoverable", "faults", "waiting", "cut_set_bound_applies", "restored_copies", "relayers")
    class Case(_message.Message):
        __slots__ = ("case", "reason", "segments", "lost_shards", "predicted_bytes", "steps")
        CASE_FIELD_NUMBER: _ClassVar[int]
        REASON_FIELD_NUMBER: _ClassVar[int]
        SEGMENTS_FIELD_NUMBER: _ClassVar[int]
        LOST_SHARDS_FIELD_NUMBER: _ClassVar[int]
        PREDICTED_BYTES_FIELD_NUMBER: _ClassVar[int]
        STEPS_FIELD_NUMBER: _ClassVar[int]
        case: str
        reason: str
        segments: int
        lost_shards: int
        predicted_bytes: int
        steps: _containers.RepeatedScalarFieldContainer[str]
        def __init__(self, case: _Optional[str] = ..., reason: _Optional[str] = ..., segments: _Optional[int] = ..., lost_shards: _Optional[int] = ..., predicted_bytes: _Optional[int] = ..., steps: _Optional[_Iterable[str]] = ...) -> None: ...
    class Relayer(_message.Message):
        __slots__ = ("name", "rack", "payload_bytes")
        NAME_FIELD_NUMBER: _ClassVar[int]
        RACK_FIELD_NUMBER: _ClassVar[int]
        PAYLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
        name: str
        rack: str
        payload_bytes: int
        def __init__(self, name: _Optional[str] = ..., rack: _Optional[str] = ..., payload_bytes: _Optional[int] = ...) -> None: ...
    STRATEGY_FIELD_NUMBER: _ClassVar[int]
    DRY_RUN_FIELD_NUMBER: _ClassVar[int]
    AUTOMATIC_FIELD_NUMBER: _ClassVar[int]
    FINISHED_NS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    REBUILT_SHARDS_FIELD_NUMBER: _ClassVar[int]
    REBUILT_BYTES_FIELD_NUMBER: _ClassVar[int]
    CROSS_RACK_PAYLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
    CROSS_RACK_WIRE_BYTES_FIELD_NUMBER: _ClassVar[int]
    HELPER_READ_BYTES_FIELD_NUMBER: _ClassVar[int]
    PREDICTED_BYTES_FIELD_NUMBER: _ClassVar[int]
    CUT_SET_BOUND_BYTES_FIELD_NUMBER: _ClassVar[int]
    PLAIN_BYTES_FIELD_NUMBER: _ClassVar[int]
    CASES_FIELD_NUMBER: _ClassVar[int]
    UNRECOVERABLE_FIELD_NUMBER: _ClassVar[int]
    FAULTS_FIELD_NUMBER: _ClassVar[int]
    WAITING_FIELD_NUMBER: _ClassVar[int]
    CUT_SET_BOUND_APPLIES_FIELD_NUMBER: _ClassVar[int]
    RESTORED_COPIES_FIELD_NUMBER: _ClassVar[int]
    RELAYERS_FIELD_NUMBER: _ClassVar[int]
    strategy: str
    dry_run: bool
    automatic: bool
    finished_ns: int
    seconds: float
    rebuilt_shards: int
    rebuilt_bytes: int
    cross_rack_payload_bytes: int
    cross_rack_wire_bytes: int
    helper_read_bytes: int
    predicted_bytes: int
    cut_set_bound_bytes: int
    plain_bytes: int
    cases: _containers.RepeatedCompositeFieldContainer[RepairReport.Case]
    unrecoverable: _containers.RepeatedScalarFieldContainer[str]
    faults: _containers.RepeatedScalarFieldContainer[str]
    waiting: _containers.RepeatedScalarFieldContainer[str]
    cut_set_bound_applies: bool
    restored_copies: int
    relayers: _containers.RepeatedCompositeFieldContainer[RepairReport.Relayer]
    def __init__(self, strategy: _Optional[str] = ..., dry_run: _Optional[bool] = ..., automatic: _Optional[bool] = ..., finished_ns: _Optional[int] = ..., seconds: _Optional[float] = ..., rebuilt_shards: _Optional[int] = ..., rebuilt_bytes: _Optional[int] = ..., cross_rack_payload_bytes: _Optional[int] = ..., cross_rack_wire_bytes: _Optional[int] = ..., helper_read_bytes: _Optional[int] = ..., predicted_bytes: _Optional[int] = ..., cut_set_bound_bytes: _Optional[int] = ..., plain_bytes: _Optional[int] = ..., cases: _Optional[_Iterable[_Union[RepairReport.Case, _Mapping]]] = ..., unrecoverable: _Optional[_Iterable[str]] = ..., faults: _Optional[_Iterable[str]] = ..., waiting: _Optional[_Iterable[str]] = ..., cut_set_bound_applies: _Optional[bool] = ..., restored_copies: _Optional[int] = ..., relayers: _Optional[_Iterable[_Union[RepairReport.Relayer, _Mapping]]] = ...) -> None: ...

class ScrubReport(_message.Message):
    __slots__ = ("checked_shards", "corrupt_shards", "missing_shards", "skipped_nodes", "findings", "checked_copies")
    CHECKED_SHARDS_FIELD_NUMBER: _ClassVar[int]
    CORRUPT_SHARDS_FIELD_NUMBER: _ClassVar[int]
    MISSING_SHARDS_FIELD_NUMBER: _ClassVar[int]
    SKIPPED_NODES_FIELD_NUMBER: _ClassVar[int]
    FINDINGS_FIELD_NUMBER: _ClassVar[int]
    CHECKED_COPIES_FIELD_NUMBER: _ClassVar[int]
    checked_shards: int
    corrupt_shards: int
    missing_shards: int
    skipped_nodes: _containers.RepeatedScalarFieldContainer[str]
    findings: _containers.RepeatedScalarFieldContainer[str]
    checked_copies: int
    def __init__(self, checked_shards: _Optional[int] = ..., corrupt_shards: _Optional[int] = ..., missing_shards: _Optional[int] = ..., skipped_nodes: _Optional[_Iterable[str]] = ..., findings: _Optional[_Iterable[str]] = ..., checked_copies: _Optional[int] = ...) -> None: ...

class PackReport(_message.Message):
    __slots__ = ("packed_objects", "reclaimed_bytes")
    PACKED_OBJECTS_FIELD_NUMBER: _ClassVar[int]
    RECLAIMED_BYTES_FIELD_NUMBER: _ClassVar[int]
    packed_objects: int
    reclaimed_bytes: int
    def __init__(self, packed_objects: _Optional[int] = ..., reclaimed_bytes: _Optional[int] = ...) -> None: ...

class RecoverRequest(_message.Message):
    __slots__ = ("discard_orphans",)
    DISCARD_ORPHANS_FIELD_NUMBER: _ClassVar[int]
    discard_orphans: bool
    def __init__(self, discard_orphans: _Optional[bool] = ...) -> None: ...

class RecoveryReport(_message.Message):
    __slots__ = ("objects", "deletions", "orphan_segments", "incomplete", "skipped_nodes")
    OBJECTS_FIELD_NUMBER: _ClassVar[int]
    DELETIONS_FIELD_NUMBER: _ClassVar[int]
    ORPHAN_SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    INCOMPLETE_FIELD_NUMBER: _ClassVar[int]
    SKIPPED_NODES_FIELD_NUMBER: _ClassVar[int]
    objects: int
    deletions: int
    orphan_segments: int
    incomplete: _containers.RepeatedScalarFieldContainer[str]
    skipped_nodes: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, objects: _Optional[int] = ..., deletions: _Optional[int] = ..., orphan_segments: _Optional[int] = ..., incomplete: _Optional[_Iterable[str]] = ..., skipped_nodes: _Optional[_Iterable[str]] = ...) -> None: ...

class Rack(_message.Message):
    __slots__ = ("name", "relayer_address", "nodes", "more_relayer_addresses")
    NAME_FIELD_NUMBER: _ClassVar[int]
    RELAYER_ADDRESS_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    MORE_RELAYER_ADDRESSES_FIELD_NUMBER: _ClassVar[int]
    name: str
    relayer_address: str
    nodes: _containers.RepeatedCompositeFieldContainer[_peer_pb2.Endpoint]
    more_relayer_addresses: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., relayer_address: _Optional[str] = ..., nodes: _Optional[_Iterable[_Union[_peer_pb2.Endpoint, _Mapping]]] = ..., more_relayer_addresses: _Optional[_Iterable[str]] = ...) -> None: ...

class DrainRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class DrainReport(_message.Message):
    __slots__ = ("nodes", "moved_shards", "cross_rack_payload_bytes")
    NODES_FIELD_NUMBER: _ClassVar[int]
    MOVED_SHARDS_FIELD_NUMBER: _ClassVar[int]
    CROSS_RACK_PAYLOAD_BYTES_FIELD_NUMBER: _ClassVar[int]
    nodes: _containers.RepeatedScalarFieldContainer[str]
    moved_shards: int
    cross_rack_payload_bytes: int
    def __init__(self, nodes: _Optional[_Iterable[str]] = ..., moved_shards: _Optional[int] = ..., cross_rack_payload_bytes: _Optional[int] = ...) -> None: ...

class RebalanceRequest(_message.Message):
    __slots__ = ("bytes_per_second",)
    BYTES_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    bytes_per_second: int
    def __init__(self, bytes_per_second: _Optional[int] = ...) -> None: ...

class RebalanceReport(_message.Message):
    __slots__ = ("moved_shards", "moved_bytes", "skipped")
    MOVED_SHARDS_FIELD_NUMBER: _ClassVar[int]
    MOVED_BYTES_FIELD_NUMBER: _ClassVar[int]
    SKIPPED_FIELD_NUMBER: _ClassVar[int]
    moved_shards: int
    moved_bytes: int
    skipped: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, moved_shards: _Optional[int] = ..., moved_bytes: _Optional[int] = ..., skipped: _Optional[_Iterable[str]] = ...) -> None: ...

class NodeRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class MetricsReply(_message.Message):
    __slots__ = ("text",)
    TEXT_FIELD_NUMBER: _ClassVar[int]
    text: str
    def __init__(self, text: _Optional[str] = ...) -> None: ...
