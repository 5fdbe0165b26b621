from rackmsr_proto.v1 import admin_pb2 as _admin_pb2
from rackmsr_proto.v1 import storage_pb2 as _storage_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Settings(_message.Message):
    __slots__ = ("name", "listen", "cluster_id", "cluster_token_file", "ca_file", "certificate_file", "key_file", "insecure", "node", "relayer", "coordinator")
    NAME_FIELD_NUMBER: _ClassVar[int]
    LISTEN_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_ID_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_TOKEN_FILE_FIELD_NUMBER: _ClassVar[int]
    CA_FILE_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_FILE_FIELD_NUMBER: _ClassVar[int]
    KEY_FILE_FIELD_NUMBER: _ClassVar[int]
    INSECURE_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    RELAYER_FIELD_NUMBER: _ClassVar[int]
    COORDINATOR_FIELD_NUMBER: _ClassVar[int]
    name: str
    listen: str
    cluster_id: str
    cluster_token_file: str
    ca_file: str
    certificate_file: str
    key_file: str
    insecure: bool
    node: NodeSettings
    relayer: RelayerSettings
    coordinator: CoordinatorSettings
    def __init__(self, name: _Optional[str] = ..., listen: _Optional[str] = ..., cluster_id: _Optional[str] = ..., cluster_token_file: _Optional[str] = ..., ca_file: _Optional[str] = ..., certificate_file: _Optional[str] = ..., key_file: _Optional[str] = ..., insecure: _Optional[bool] = ..., node: _Optional[_Union[NodeSettings, _Mapping]] = ..., relayer: _Optional[_Union[RelayerSettings, _Mapping]] = ..., coordinator: _Optional[_Union[CoordinatorSettings, _Mapping]] = ...) -> None: ...

class NodeSettings(_message.Message):
    __slots__ = ("data_dir", "capacity_bytes", "mount_file", "door_address")
    DATA_DIR_FIELD_NUMBER: _ClassVar[int]
    CAPACITY_BYTES_FIELD_NUMBER: _ClassVar[int]
    MOUNT_FILE_FIELD_NUMBER: _ClassVar[int]
    DOOR_ADDRESS_FIELD_NUMBER: _ClassVar[int]
    data_dir: str
    capacity_bytes: int
    mount_file: str
    door_address: str
    def __init__(self, data_dir: _Optional[str] = ..., capacity_bytes: _Optional[int] = ..., mount_file: _Optional[str] = ..., door_address: _Optional[str] = ...) -> None: ...

class RelayerSettings(_message.Message):
    __slots__ = ("rack",)
    RACK_FIELD_NUMBER: _ClassVar[int]
    rack: str
    def __init__(self, rack: _Optional[str] = ...) -> None: ...

class CoordinatorSettings(_message.Message):
    __slots__ = ("address", "client_token_file", "catalog_url", "profile", "racks", "write_quorum", "segment_bytes", "auto_repair", "repair_delay_seconds", "repair_bytes_per_second", "scrub_bytes_per_second", "scrub_interval_seconds")
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    CLIENT_TOKEN_FILE_FIELD_NUMBER: _ClassVar[int]
    CATALOG_URL_FIELD_NUMBER: _ClassVar[int]
    PROFILE_FIELD_NUMBER: _ClassVar[int]
    RACKS_FIELD_NUMBER: _ClassVar[int]
    WRITE_QUORUM_FIELD_NUMBER: _ClassVar[int]
    SEGMENT_BYTES_FIELD_NUMBER: _ClassVar[int]
    AUTO_REPAIR_FIELD_NUMBER: _ClassVar[int]
    REPAIR_DELAY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    REPAIR_BYTES_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    SCRUB_BYTES_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    SCRUB_INTERVAL_SECONDS_FIELD_NUMBER: _ClassVar[int]
    address: str
    client_token_file: str
    catalog_url: str
    profile: _storage_pb2.Profile
    racks: _containers.RepeatedCompositeFieldContainer[_admin_pb2.Rack]
    write_quorum: int
    segment_bytes: int
    auto_repair: bool
    repair_delay_seconds: float
    repair_bytes_per_second: int
    scrub_bytes_per_second: int
    scrub_interval_seconds: float
    def __init__(self, address: _Optional[str] = ..., client_token_file: _Optional[str] = ..., catalog_url: _Optional[str] = ..., profile: _Optional[_Union[_storage_pb2.Profile, _Mapping]] = ..., racks: _Optional[_Iterable[_Union[_admin_pb2.Rack, _Mapping]]] = ..., write_quorum: _Optional[int] = ..., segment_bytes: _Optional[int] = ..., auto_repair: _Optional[bool] = ..., repair_delay_seconds: _Optional[float] = ..., repair_bytes_per_second: _Optional[int] = ..., scrub_bytes_per_second: _Optional[int] = ..., scrub_interval_seconds: _Optional[float] = ...) -> None: ...
