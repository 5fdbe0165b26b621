from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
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
    __slots__ = ("key", "number", "deleted", "size", "modified_ns", "etag", "attributes", "extents", "spans", "condition", "first_number", "marker", "parts", "bucket", "access_key", "ages")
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
    FIRST_NUMBER_FIELD_NUMBER: _ClassVar[int]
    MARKER_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    ACCESS_KEY_FIELD_NUMBER: _ClassVar[int]
    AGES_FIELD_NUMBER: _ClassVar[int]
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
    first_number: int
    marker: bool
    parts: _containers.RepeatedCompositeFieldContainer[StoredPart]
    bucket: BucketSettings
    access_key: AccessKey
    ages: Ages
    def __init__(self, key: _Optional[str] = ..., number: _Optional[int] = ..., deleted: _Optional[bool] = ..., size: _Optional[int] = ..., modified_ns: _Optional[int] = ..., etag: _Optional[str] = ..., attributes: _Optional[_Union[Attributes, _Mapping]] = ..., extents: _Optional[_Iterable[_Union[Extent, _Mapping]]] = ..., spans: _Optional[_Iterable[_Union[Span, _Mapping]]] = ..., condition: _Optional[_Union[Condition, _Mapping]] = ..., first_number: _Optional[int] = ..., marker: _Optional[bool] = ..., parts: _Optional[_Iterable[_Union[StoredPart, _Mapping]]] = ..., bucket: _Optional[_Union[BucketSettings, _Mapping]] = ..., access_key: _Optional[_Union[AccessKey, _Mapping]] = ..., ages: _Optional[_Union[Ages, _Mapping]] = ...) -> None: ...

class StoredPart(_message.Message):
    __slots__ = ("number", "size", "checksum")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    number: int
    size: int
    checksum: str
    def __init__(self, number: _Optional[int] = ..., size: _Optional[int] = ..., checksum: _Optional[str] = ...) -> None: ...

class BucketSettings(_message.Message):
    __slots__ = ("versioning", "lifecycle", "cors", "tags")
    class Versioning(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        NEVER_SET: _ClassVar[BucketSettings.Versioning]
        ENABLED: _ClassVar[BucketSettings.Versioning]
        SUSPENDED: _ClassVar[BucketSettings.Versioning]
    NEVER_SET: BucketSettings.Versioning
    ENABLED: BucketSettings.Versioning
    SUSPENDED: BucketSettings.Versioning
    class TagsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    VERSIONING_FIELD_NUMBER: _ClassVar[int]
    LIFECYCLE_FIELD_NUMBER: _ClassVar[int]
    CORS_FIELD_NUMBER: _ClassVar[int]
    TAGS_FIELD_NUMBER: _ClassVar[int]
    versioning: BucketSettings.Versioning
    lifecycle: Lifecycle
    cors: _containers.RepeatedCompositeFieldContainer[CorsRule]
    tags: _containers.ScalarMap[str, str]
    def __init__(self, versioning: _Optional[_Union[BucketSettings.Versioning, str]] = ..., lifecycle: _Optional[_Union[Lifecycle, _Mapping]] = ..., cors: _Optional[_Iterable[_Union[CorsRule, _Mapping]]] = ..., tags: _Optional[_Mapping[str, str]] = ...) -> None: ...

class Lifecycle(_message.Message):
    __slots__ = ("rules", "since_number", "since_ns")
    RULES_FIELD_NUMBER: _ClassVar[int]
    SINCE_NUMBER_FIELD_NUMBER: _ClassVar[int]
    SINCE_NS_FIELD_NUMBER: _ClassVar[int]
    rules: _containers.RepeatedCompositeFieldContainer[LifecycleRule]
    since_number: int
    since_ns: int
    def __init__(self, rules: _Optional[_Iterable[_Union[LifecycleRule, _Mapping]]] = ..., since_number: _Optional[int] = ..., since_ns: _Optional[int] = ...) -> None: ...

class LifecycleRule(_message.Message):
    __slots__ = ("id", "enabled", "prefix", "tags", "larger_than", "smaller_than", "has_bare_prefix", "expire_days", "expire_date", "expire_lone_markers", "old_version_days", "old_versions_kept", "abort_upload_days")
    class TagsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    ENABLED_FIELD_NUMBER: _ClassVar[int]
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    TAGS_FIELD_NUMBER: _ClassVar[int]
    LARGER_THAN_FIELD_NUMBER: _ClassVar[int]
    SMALLER_THAN_FIELD_NUMBER: _ClassVar[int]
    HAS_BARE_PREFIX_FIELD_NUMBER: _ClassVar[int]
    EXPIRE_DAYS_FIELD_NUMBER: _ClassVar[int]
    EXPIRE_DATE_FIELD_NUMBER: _ClassVar[int]
    EXPIRE_LONE_MARKERS_FIELD_NUMBER: _ClassVar[int]
    OLD_VERSION_DAYS_FIELD_NUMBER: _ClassVar[int]
    OLD_VERSIONS_KEPT_FIELD_NUMBER: _ClassVar[int]
    ABORT_UPLOAD_DAYS_FIELD_NUMBER: _ClassVar[int]
    id: str
    enabled: bool
    prefix: str
    tags: _containers.ScalarMap[str, str]
    larger_than: int
    smaller_than: int
    has_bare_prefix: bool
    expire_days: int
    expire_date: int
    expire_lone_markers: bool
    old_version_days: int
    old_versions_kept: int
    abort_upload_days: int
    def __init__(self, id: _Optional[str] = ..., enabled: _Optional[bool] = ..., prefix: _Optional[str] = ..., tags: _Optional[_Mapping[str, str]] = ..., larger_than: _Optional[int] = ..., smaller_than: _Optional[int] = ..., has_bare_prefix: _Optional[bool] = ..., expire_days: _Optional[int] = ..., expire_date: _Optional[int] = ..., expire_lone_markers: _Optional[bool] = ..., old_version_days: _Optional[int] = ..., old_versions_kept: _Optional[int] = ..., abort_upload_days: _Optional[int] = ...) -> None: ...

class CorsRule(_message.Message):
    __slots__ = ("id", "origins", "methods", "headers", "exposed_headers", "max_age_seconds")
    ID_FIELD_NUMBER: _ClassVar[int]
    ORIGINS_FIELD_NUMBER: _ClassVar[int]
    METHODS_FIELD_NUMBER: _ClassVar[int]
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    EXPOSED_HEADERS_FIELD_NUMBER: _ClassVar[int]
    MAX_AGE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    id: str
    origins: _containers.RepeatedScalarFieldContainer[str]
    methods: _containers.RepeatedScalarFieldContainer[str]
    headers: _containers.RepeatedScalarFieldContainer[str]
    exposed_headers: _containers.RepeatedScalarFieldContainer[str]
    max_age_seconds: int
    def __init__(self, id: _Optional[str] = ..., origins: _Optional[_Iterable[str]] = ..., methods: _Optional[_Iterable[str]] = ..., headers: _Optional[_Iterable[str]] = ..., exposed_headers: _Optional[_Iterable[str]] = ..., max_age_seconds: _Optional[int] = ...) -> None: ...

class AccessKey(_message.Message):
    __slots__ = ("name", "id", "buckets", "read_only", "created_ns")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    BUCKETS_FIELD_NUMBER: _ClassVar[int]
    READ_ONLY_FIELD_NUMBER: _ClassVar[int]
    CREATED_NS_FIELD_NUMBER: _ClassVar[int]
    name: str
    id: str
    buckets: _containers.RepeatedScalarFieldContainer[str]
    read_only: bool
    created_ns: int
    def __init__(self, name: _Optional[str] = ..., id: _Optional[str] = ..., buckets: _Optional[_Iterable[str]] = ..., read_only: _Optional[bool] = ..., created_ns: _Optional[int] = ...) -> None: ...

class Ages(_message.Message):
    __slots__ = ("marks",)
    class Mark(_message.Message):
        __slots__ = ("number", "seconds")
        NUMBER_FIELD_NUMBER: _ClassVar[int]
        SECONDS_FIELD_NUMBER: _ClassVar[int]
        number: int
        seconds: int
        def __init__(self, number: _Optional[int] = ..., seconds: _Optional[int] = ...) -> None: ...
    MARKS_FIELD_NUMBER: _ClassVar[int]
    marks: _containers.RepeatedCompositeFieldContainer[Ages.Mark]
    def __init__(self, marks: _Optional[_Iterable[_Union[Ages.Mark, _Mapping]]] = ...) -> None: ...

class Condition(_message.Message):
    __slots__ = ("absent", "etag", "version")
    ABSENT_FIELD_NUMBER: _ClassVar[int]
    ETAG_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    absent: bool
    etag: str
    version: int
    def __init__(self, absent: _Optional[bool] = ..., etag: _Optional[str] = ..., version: _Optional[int] = ...) -> None: ...

class Attributes(_message.Message):
    __slots__ = ("content_type", "metadata", "checksums", "headers", "tags")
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
    class TagsEntry(_message.Message):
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
    TAGS_FIELD_NUMBER: _ClassVar[int]
    content_type: str
    metadata: _containers.ScalarMap[str, str]
    checksums: _containers.ScalarMap[str, str]
    headers: _containers.ScalarMap[str, str]
    tags: _containers.ScalarMap[str, str]
    def __init__(self, content_type: _Optional[str] = ..., metadata: _Optional[_Mapping[str, str]] = ..., checksums: _Optional[_Mapping[str, str]] = ..., headers: _Optional[_Mapping[str, str]] = ..., tags: _Optional[_Mapping[str, str]] = ...) -> None: ...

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
