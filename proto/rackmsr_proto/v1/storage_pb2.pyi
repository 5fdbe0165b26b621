from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Profile(_message.Message):
    __slots__ = ("racks", "nodes_per_rack", "k", "helpers", "family", "coefficients")
    RACKS_FIELD_NUMBER: _ClassVar[int]
    NODES_PER_RACK_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    HELPERS_FIELD_NUMBER: _ClassVar[int]
    FAMILY_FIELD_NUMBER: _ClassVar[int]
    COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
    racks: int
    nodes_per_rack: int
    k: int
    helpers: int
    family: str
    coefficients: bytes
    def __init__(self, racks: _Optional[int] = ..., nodes_per_rack: _Optional[int] = ..., k: _Optional[int] = ..., helpers: _Optional[int] = ..., family: _Optional[str] = ..., coefficients: _Optional[bytes] = ...) -> None: ...

class Geometry(_message.Message):
    __slots__ = ("size", "k", "layers", "subchunk_size")
    SIZE_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    LAYERS_FIELD_NUMBER: _ClassVar[int]
    SUBCHUNK_SIZE_FIELD_NUMBER: _ClassVar[int]
    size: int
    k: int
    layers: int
    subchunk_size: int
    def __init__(self, size: _Optional[int] = ..., k: _Optional[int] = ..., layers: _Optional[int] = ..., subchunk_size: _Optional[int] = ...) -> None: ...

class Segment(_message.Message):
    __slots__ = ("id", "cluster_id", "profile", "geometry", "digests", "nodes", "write_id", "version", "index_start")
    ID_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_ID_FIELD_NUMBER: _ClassVar[int]
    PROFILE_FIELD_NUMBER: _ClassVar[int]
    GEOMETRY_FIELD_NUMBER: _ClassVar[int]
    DIGESTS_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    WRITE_ID_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    INDEX_START_FIELD_NUMBER: _ClassVar[int]
    id: bytes
    cluster_id: str
    profile: Profile
    geometry: Geometry
    digests: _containers.RepeatedScalarFieldContainer[bytes]
    nodes: _containers.RepeatedScalarFieldContainer[str]
    write_id: bytes
    version: Version
    index_start: int
    def __init__(self, id: _Optional[bytes] = ..., cluster_id: _Optional[str] = ..., profile: _Optional[_Union[Profile, _Mapping]] = ..., geometry: _Optional[_Union[Geometry, _Mapping]] = ..., digests: _Optional[_Iterable[bytes]] = ..., nodes: _Optional[_Iterable[str]] = ..., write_id: _Optional[bytes] = ..., version: _Optional[_Union[Version, _Mapping]] = ..., index_start: _Optional[int] = ...) -> None: ...

class Record(_message.Message):
    __slots__ = ("version", "start", "owner", "verdict_id")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    OWNER_FIELD_NUMBER: _ClassVar[int]
    VERDICT_ID_FIELD_NUMBER: _ClassVar[int]
    version: Version
    start: int
    owner: bytes
    verdict_id: bytes
    def __init__(self, version: _Optional[_Union[Version, _Mapping]] = ..., start: _Optional[int] = ..., owner: _Optional[bytes] = ..., verdict_id: _Optional[bytes] = ...) -> None: ...

class Index(_message.Message):
    __slots__ = ("records",)
    RECORDS_FIELD_NUMBER: _ClassVar[int]
    records: _containers.RepeatedCompositeFieldContainer[Record]
    def __init__(self, records: _Optional[_Iterable[_Union[Record, _Mapping]]] = ...) -> None: ...

class Entry(_message.Message):
    __slots__ = ("number", "contents", "index")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    CONTENTS_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    number: int
    contents: bytes
    index: Index
    def __init__(self, number: _Optional[int] = ..., contents: _Optional[bytes] = ..., index: _Optional[_Union[Index, _Mapping]] = ...) -> None: ...

class Version(_message.Message):
    __slots__ = ("key", "number", "deleted", "size", "modified_ns", "etag", "attributes", "extents", "spans", "condition")
    KEY_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    DELETED_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    MODIFIED_NS_FIELD_NUMBER: _ClassVar[int]
    ETAG_FIELD_NUMBER: _ClassVar[int]
    ATTRIBUTES_FIELD_NUMBER: _ClassVar[int]
    EXTENTS_FIELD_NUMBER: _ClassVar[int]
    SPANS_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    key: str
    number: int
    deleted: bool
    size: int
    modified_ns: int
    etag: str
    attributes: Attributes
    extents: _containers.RepeatedCompositeFieldContainer[Extent]
    spans: _containers.RepeatedCompositeFieldContainer[Span]
    condition: Condition
    def __init__(self, key: _Optional[str] = ..., number: _Optional[int] = ..., deleted: _Optional[bool] = ..., size: _Optional[int] = ..., modified_ns: _Optional[int] = ..., etag: _Optional[str] = ..., attributes: _Optional[_Union[Attributes, _Mapping]] = ..., extents: _Optional[_Iterable[_Union[Extent, _Mapping]]] = ..., spans: _Optional[_Iterable[_Union[Span, _Mapping]]] = ..., condition: _Optional[_Union[Condition, _Mapping]] = ...) -> None: ...

class Condition(_message.Message):
    __slots__ = ("absent", "etag")
    ABSENT_FIELD_NUMBER: _ClassVar[int]
    ETAG_FIELD_NUMBER: _ClassVar[int]
    absent: bool
    etag: str
    def __init__(self, absent: _Optional[bool] = ..., etag: _Optional[str] = ...) -> None: ...

class Attributes(_message.Message):
    __slots__ = ("content_type", "metadata", "checksums", "headers")
    class MetadataEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class ChecksumsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class HeadersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    CONTENT_TYPE_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    CHECKSUMS_FIELD_NUMBER: _ClassVar[int]
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    content_type: str
    metadata: _containers.ScalarMap[str, str]
    checksums: _containers.ScalarMap[str, str]
    headers: _containers.ScalarMap[str, str]
    def __init__(self, content_type: _Optional[str] = ..., metadata: _Optional[_Mapping[str, str]] = ..., checksums: _Optional[_Mapping[str, str]] = ..., headers: _Optional[_Mapping[str, str]] = ...) -> None: ...

class Extent(_message.Message):
    __slots__ = ("segment_id", "size")
    SEGMENT_ID_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    segment_id: bytes
    size: int
    def __init__(self, segment_id: _Optional[bytes] = ..., size: _Optional[int] = ...) -> None: ...

class Span(_message.Message):
    __slots__ = ("size", "xxh3")
    SIZE_FIELD_NUMBER: _ClassVar[int]
    XXH3_FIELD_NUMBER: _ClassVar[int]
    size: int
    xxh3: int
    def __init__(self, size: _Optional[int] = ..., xxh3: _Optional[int] = ...) -> None: ...
