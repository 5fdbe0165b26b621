from rackmsr_proto.v1 import direct_pb2 as _direct_pb2
from rackmsr_proto.v1 import peer_pb2 as _peer_pb2
from rackmsr_proto.v1 import storage_pb2 as _storage_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Key(_message.Message):
    __slots__ = ("key", "version_id")
    KEY_FIELD_NUMBER: _ClassVar[int]
    VERSION_ID_FIELD_NUMBER: _ClassVar[int]
    key: str
    version_id: str
    def __init__(self, key: _Optional[str] = ..., version_id: _Optional[str] = ...) -> None: ...

class ObjectInfo(_message.Message):
    __slots__ = ("key", "size", "etag", "modified_ns", "version", "attributes", "missing_shards", "version_id", "delete_marker")
    KEY_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    ETAG_FIELD_NUMBER: _ClassVar[int]
    MODIFIED_NS_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    ATTRIBUTES_FIELD_NUMBER: _ClassVar[int]
    MISSING_SHARDS_FIELD_NUMBER: _ClassVar[int]
    VERSION_ID_FIELD_NUMBER: _ClassVar[int]
    DELETE_MARKER_FIELD_NUMBER: _ClassVar[int]
    key: str
    size: int
    etag: str
    modified_ns: int
    version: int
    attributes: _storage_pb2.Attributes
    missing_shards: int
    version_id: str
    delete_marker: bool
    def __init__(self, key: _Optional[str] = ..., size: _Optional[int] = ..., etag: _Optional[str] = ..., modified_ns: _Optional[int] = ..., version: _Optional[int] = ..., attributes: _Optional[_Union[_storage_pb2.Attributes, _Mapping]] = ..., missing_shards: _Optional[int] = ..., version_id: _Optional[str] = ..., delete_marker: _Optional[bool] = ...) -> None: ...

class ObjectDescription(_message.Message):
    __slots__ = ("info", "parts")
    INFO_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    info: ObjectInfo
    parts: _containers.RepeatedCompositeFieldContainer[_storage_pb2.StoredPart]
    def __init__(self, info: _Optional[_Union[ObjectInfo, _Mapping]] = ..., parts: _Optional[_Iterable[_Union[_storage_pb2.StoredPart, _Mapping]]] = ...) -> None: ...

class PutRequest(_message.Message):
    __slots__ = ("data", "start", "finish")
    class Start(_message.Message):
        __slots__ = ("key", "attributes", "condition", "write_id", "upload_id", "part_number", "retry")
        KEY_FIELD_NUMBER: _ClassVar[int]
        ATTRIBUTES_FIELD_NUMBER: _ClassVar[int]
        CONDITION_FIELD_NUMBER: _ClassVar[int]
        WRITE_ID_FIELD_NUMBER: _ClassVar[int]
        UPLOAD_ID_FIELD_NUMBER: _ClassVar[int]
        PART_NUMBER_FIELD_NUMBER: _ClassVar[int]
        RETRY_FIELD_NUMBER: _ClassVar[int]
        key: str
        attributes: _storage_pb2.Attributes
        condition: _storage_pb2.Condition
        write_id: bytes
        upload_id: str
        part_number: int
        retry: bool
        def __init__(self, key: _Optional[str] = ..., attributes: _Optional[_Union[_storage_pb2.Attributes, _Mapping]] = ..., condition: _Optional[_Union[_storage_pb2.Condition, _Mapping]] = ..., write_id: _Optional[bytes] = ..., upload_id: _Optional[str] = ..., part_number: _Optional[int] = ..., retry: _Optional[bool] = ...) -> None: ...
    class Finish(_message.Message):
        __slots__ = ("size", "xxh3", "md5", "checksums")
        class ChecksumsEntry(_message.Message):
            __slots__ = ("key", "value")
            KEY_FIELD_NUMBER: _ClassVar[int]
            VALUE_FIELD_NUMBER: _ClassVar[int]
            key: str
            value: str
            def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
        SIZE_FIELD_NUMBER: _ClassVar[int]
        XXH3_FIELD_NUMBER: _ClassVar[int]
        MD5_FIELD_NUMBER: _ClassVar[int]
        CHECKSUMS_FIELD_NUMBER: _ClassVar[int]
        size: int
        xxh3: int
        md5: bytes
        checksums: _containers.ScalarMap[str, str]
        def __init__(self, size: _Optional[int] = ..., xxh3: _Optional[int] = ..., md5: _Optional[bytes] = ..., checksums: _Optional[_Mapping[str, str]] = ...) -> None: ...
    DATA_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    start: PutRequest.Start
    finish: PutRequest.Finish
    def __init__(self, data: _Optional[bytes] = ..., start: _Optional[_Union[PutRequest.Start, _Mapping]] = ..., finish: _Optional[_Union[PutRequest.Finish, _Mapping]] = ...) -> None: ...

class GetRequest(_message.Message):
    __slots__ = ("key", "offset", "length", "version", "direct", "hold", "version_id")
    KEY_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    DIRECT_FIELD_NUMBER: _ClassVar[int]
    HOLD_FIELD_NUMBER: _ClassVar[int]
    VERSION_ID_FIELD_NUMBER: _ClassVar[int]
    key: str
    offset: int
    length: int
    version: int
    direct: bool
    hold: bytes
    version_id: str
    def __init__(self, key: _Optional[str] = ..., offset: _Optional[int] = ..., length: _Optional[int] = ..., version: _Optional[int] = ..., direct: _Optional[bool] = ..., hold: _Optional[bytes] = ..., version_id: _Optional[str] = ...) -> None: ...

class GetReply(_message.Message):
    __slots__ = ("data", "info", "length", "spans", "route", "hold")
    DATA_FIELD_NUMBER: _ClassVar[int]
    INFO_FIELD_NUMBER: _ClassVar[int]
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    SPANS_FIELD_NUMBER: _ClassVar[int]
    ROUTE_FIELD_NUMBER: _ClassVar[int]
    HOLD_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    info: ObjectInfo
    length: int
    spans: _containers.RepeatedCompositeFieldContainer[_storage_pb2.Span]
    route: _direct_pb2.Route
    hold: bytes
    def __init__(self, data: _Optional[bytes] = ..., info: _Optional[_Union[ObjectInfo, _Mapping]] = ..., length: _Optional[int] = ..., spans: _Optional[_Iterable[_Union[_storage_pb2.Span, _Mapping]]] = ..., route: _Optional[_Union[_direct_pb2.Route, _Mapping]] = ..., hold: _Optional[bytes] = ...) -> None: ...

class ListRequest(_message.Message):
    __slots__ = ("prefix", "start_after", "delimiter", "limit", "with_checksums")
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    START_AFTER_FIELD_NUMBER: _ClassVar[int]
    DELIMITER_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    WITH_CHECKSUMS_FIELD_NUMBER: _ClassVar[int]
    prefix: str
    start_after: str
    delimiter: str
    limit: int
    with_checksums: bool
    def __init__(self, prefix: _Optional[str] = ..., start_after: _Optional[str] = ..., delimiter: _Optional[str] = ..., limit: _Optional[int] = ..., with_checksums: _Optional[bool] = ...) -> None: ...

class ListReply(_message.Message):
    __slots__ = ("objects", "prefixes", "next_start_after")
    OBJECTS_FIELD_NUMBER: _ClassVar[int]
    PREFIXES_FIELD_NUMBER: _ClassVar[int]
    NEXT_START_AFTER_FIELD_NUMBER: _ClassVar[int]
    objects: _containers.RepeatedCompositeFieldContainer[ObjectInfo]
    prefixes: _containers.RepeatedScalarFieldContainer[str]
    next_start_after: str
    def __init__(self, objects: _Optional[_Iterable[_Union[ObjectInfo, _Mapping]]] = ..., prefixes: _Optional[_Iterable[str]] = ..., next_start_after: _Optional[str] = ...) -> None: ...

class ListVersionsRequest(_message.Message):
    __slots__ = ("keys", "after_version_id")
    KEYS_FIELD_NUMBER: _ClassVar[int]
    AFTER_VERSION_ID_FIELD_NUMBER: _ClassVar[int]
    keys: ListRequest
    after_version_id: str
    def __init__(self, keys: _Optional[_Union[ListRequest, _Mapping]] = ..., after_version_id: _Optional[str] = ...) -> None: ...

class ListVersionsReply(_message.Message):
    __slots__ = ("versions", "prefixes", "next_start_after", "next_version_id")
    class Entry(_message.Message):
        __slots__ = ("info", "is_latest")
        INFO_FIELD_NUMBER: _ClassVar[int]
        IS_LATEST_FIELD_NUMBER: _ClassVar[int]
        info: ObjectInfo
        is_latest: bool
        def __init__(self, info: _Optional[_Union[ObjectInfo, _Mapping]] = ..., is_latest: _Optional[bool] = ...) -> None: ...
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    PREFIXES_FIELD_NUMBER: _ClassVar[int]
    NEXT_START_AFTER_FIELD_NUMBER: _ClassVar[int]
    NEXT_VERSION_ID_FIELD_NUMBER: _ClassVar[int]
    versions: _containers.RepeatedCompositeFieldContainer[ListVersionsReply.Entry]
    prefixes: _containers.RepeatedScalarFieldContainer[str]
    next_start_after: str
    next_version_id: str
    def __init__(self, versions: _Optional[_Iterable[_Union[ListVersionsReply.Entry, _Mapping]]] = ..., prefixes: _Optional[_Iterable[str]] = ..., next_start_after: _Optional[str] = ..., next_version_id: _Optional[str] = ...) -> None: ...

class DeleteRequest(_message.Message):
    __slots__ = ("key", "condition", "write_id", "retry", "version_id", "always_mark")
    KEY_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    WRITE_ID_FIELD_NUMBER: _ClassVar[int]
    RETRY_FIELD_NUMBER: _ClassVar[int]
    VERSION_ID_FIELD_NUMBER: _ClassVar[int]
    ALWAYS_MARK_FIELD_NUMBER: _ClassVar[int]
    key: str
    condition: _storage_pb2.Condition
    write_id: bytes
    retry: bool
    version_id: str
    always_mark: bool
    def __init__(self, key: _Optional[str] = ..., condition: _Optional[_Union[_storage_pb2.Condition, _Mapping]] = ..., write_id: _Optional[bytes] = ..., retry: _Optional[bool] = ..., version_id: _Optional[str] = ..., always_mark: _Optional[bool] = ...) -> None: ...

class SetTagsRequest(_message.Message):
    __slots__ = ("target", "tags", "write_id", "retry")
    class TagsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    TARGET_FIELD_NUMBER: _ClassVar[int]
    TAGS_FIELD_NUMBER: _ClassVar[int]
    WRITE_ID_FIELD_NUMBER: _ClassVar[int]
    RETRY_FIELD_NUMBER: _ClassVar[int]
    target: Key
    tags: _containers.ScalarMap[str, str]
    write_id: bytes
    retry: bool
    def __init__(self, target: _Optional[_Union[Key, _Mapping]] = ..., tags: _Optional[_Mapping[str, str]] = ..., write_id: _Optional[bytes] = ..., retry: _Optional[bool] = ...) -> None: ...

class Keys(_message.Message):
    __slots__ = ("keys",)
    KEYS_FIELD_NUMBER: _ClassVar[int]
    keys: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, keys: _Optional[_Iterable[str]] = ...) -> None: ...

class PutManyRequest(_message.Message):
    __slots__ = ("puts",)
    PUTS_FIELD_NUMBER: _ClassVar[int]
    puts: _containers.RepeatedCompositeFieldContainer[PutRequest]
    def __init__(self, puts: _Optional[_Iterable[_Union[PutRequest, _Mapping]]] = ...) -> None: ...

class DeleteManyRequest(_message.Message):
    __slots__ = ("deletes",)
    DELETES_FIELD_NUMBER: _ClassVar[int]
    deletes: _containers.RepeatedCompositeFieldContainer[DeleteRequest]
    def __init__(self, deletes: _Optional[_Iterable[_Union[DeleteRequest, _Mapping]]] = ...) -> None: ...

class Outcome(_message.Message):
    __slots__ = ("error", "message", "info", "contents", "xxh3", "large")
    ERROR_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    INFO_FIELD_NUMBER: _ClassVar[int]
    CONTENTS_FIELD_NUMBER: _ClassVar[int]
    XXH3_FIELD_NUMBER: _ClassVar[int]
    LARGE_FIELD_NUMBER: _ClassVar[int]
    error: str
    message: str
    info: ObjectInfo
    contents: bytes
    xxh3: int
    large: bool
    def __init__(self, error: _Optional[str] = ..., message: _Optional[str] = ..., info: _Optional[_Union[ObjectInfo, _Mapping]] = ..., contents: _Optional[bytes] = ..., xxh3: _Optional[int] = ..., large: _Optional[bool] = ...) -> None: ...

class Outcomes(_message.Message):
    __slots__ = ("outcomes",)
    OUTCOMES_FIELD_NUMBER: _ClassVar[int]
    outcomes: _containers.RepeatedCompositeFieldContainer[Outcome]
    def __init__(self, outcomes: _Optional[_Iterable[_Union[Outcome, _Mapping]]] = ...) -> None: ...

class BucketRequest(_message.Message):
    __slots__ = ("name", "write_id", "retry")
    NAME_FIELD_NUMBER: _ClassVar[int]
    WRITE_ID_FIELD_NUMBER: _ClassVar[int]
    RETRY_FIELD_NUMBER: _ClassVar[int]
    name: str
    write_id: bytes
    retry: bool
    def __init__(self, name: _Optional[str] = ..., write_id: _Optional[bytes] = ..., retry: _Optional[bool] = ...) -> None: ...

class ConfigureBucketRequest(_message.Message):
    __slots__ = ("name", "field", "settings", "write_id", "retry")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FIELD_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    WRITE_ID_FIELD_NUMBER: _ClassVar[int]
    RETRY_FIELD_NUMBER: _ClassVar[int]
    name: str
    field: str
    settings: _storage_pb2.BucketSettings
    write_id: bytes
    retry: bool
    def __init__(self, name: _Optional[str] = ..., field: _Optional[str] = ..., settings: _Optional[_Union[_storage_pb2.BucketSettings, _Mapping]] = ..., write_id: _Optional[bytes] = ..., retry: _Optional[bool] = ...) -> None: ...

class Upload(_message.Message):
    __slots__ = ("key", "upload_id", "created_ns", "attributes")
    KEY_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_ID_FIELD_NUMBER: _ClassVar[int]
    CREATED_NS_FIELD_NUMBER: _ClassVar[int]
    ATTRIBUTES_FIELD_NUMBER: _ClassVar[int]
    key: str
    upload_id: str
    created_ns: int
    attributes: _storage_pb2.Attributes
    def __init__(self, key: _Optional[str] = ..., upload_id: _Optional[str] = ..., created_ns: _Optional[int] = ..., attributes: _Optional[_Union[_storage_pb2.Attributes, _Mapping]] = ...) -> None: ...

class Part(_message.Message):
    __slots__ = ("number", "etag", "size", "modified_ns", "checksums")
    class ChecksumsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    ETAG_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    MODIFIED_NS_FIELD_NUMBER: _ClassVar[int]
    CHECKSUMS_FIELD_NUMBER: _ClassVar[int]
    number: int
    etag: str
    size: int
    modified_ns: int
    checksums: _containers.ScalarMap[str, str]
    def __init__(self, number: _Optional[int] = ..., etag: _Optional[str] = ..., size: _Optional[int] = ..., modified_ns: _Optional[int] = ..., checksums: _Optional[_Mapping[str, str]] = ...) -> None: ...

class CompleteUploadRequest(_message.Message):
    __slots__ = ("key", "upload_id", "parts", "checksums", "condition", "write_id", "retry")
    class ChecksumsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    KEY_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_ID_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    CHECKSUMS_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    WRITE_ID_FIELD_NUMBER: _ClassVar[int]
    RETRY_FIELD_NUMBER: _ClassVar[int]
    key: str
    upload_id: str
    parts: _containers.RepeatedCompositeFieldContainer[Part]
    checksums: _containers.ScalarMap[str, str]
    condition: _storage_pb2.Condition
    write_id: bytes
    retry: bool
    def __init__(self, key: _Optional[str] = ..., upload_id: _Optional[str] = ..., parts: _Optional[_Iterable[_Union[Part, _Mapping]]] = ..., checksums: _Optional[_Mapping[str, str]] = ..., condition: _Optional[_Union[_storage_pb2.Condition, _Mapping]] = ..., write_id: _Optional[bytes] = ..., retry: _Optional[bool] = ...) -> None: ...

class ListUploadsRequest(_message.Message):
    __slots__ = ("prefix", "after_key", "after_upload_id", "limit")
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    AFTER_KEY_FIELD_NUMBER: _ClassVar[int]
    AFTER_UPLOAD_ID_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    prefix: str
    after_key: str
    after_upload_id: str
    limit: int
    def __init__(self, prefix: _Optional[str] = ..., after_key: _Optional[str] = ..., after_upload_id: _Optional[str] = ..., limit: _Optional[int] = ...) -> None: ...

class ListUploadsReply(_message.Message):
    __slots__ = ("uploads", "more")
    UPLOADS_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    uploads: _containers.RepeatedCompositeFieldContainer[Upload]
    more: bool
    def __init__(self, uploads: _Optional[_Iterable[_Union[Upload, _Mapping]]] = ..., more: _Optional[bool] = ...) -> None: ...

class ListPartsRequest(_message.Message):
    __slots__ = ("key", "upload_id", "after_number", "limit")
    KEY_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_ID_FIELD_NUMBER: _ClassVar[int]
    AFTER_NUMBER_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    key: str
    upload_id: str
    after_number: int
    limit: int
    def __init__(self, key: _Optional[str] = ..., upload_id: _Optional[str] = ..., after_number: _Optional[int] = ..., limit: _Optional[int] = ...) -> None: ...

class ListPartsReply(_message.Message):
    __slots__ = ("upload", "parts", "more")
    UPLOAD_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    upload: Upload
    parts: _containers.RepeatedCompositeFieldContainer[Part]
    more: bool
    def __init__(self, upload: _Optional[_Union[Upload, _Mapping]] = ..., parts: _Optional[_Iterable[_Union[Part, _Mapping]]] = ..., more: _Optional[bool] = ...) -> None: ...
