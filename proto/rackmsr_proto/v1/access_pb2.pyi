from rackmsr_proto.v1 import peer_pb2 as _peer_pb2
from rackmsr_proto.v1 import storage_pb2 as _storage_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class KeyRequest(_message.Message):
    __slots__ = ("name", "buckets", "read_only", "write_id", "retry")
    NAME_FIELD_NUMBER: _ClassVar[int]
    BUCKETS_FIELD_NUMBER: _ClassVar[int]
    READ_ONLY_FIELD_NUMBER: _ClassVar[int]
    WRITE_ID_FIELD_NUMBER: _ClassVar[int]
    RETRY_FIELD_NUMBER: _ClassVar[int]
    name: str
    buckets: _containers.RepeatedScalarFieldContainer[str]
    read_only: bool
    write_id: bytes
    retry: bool
    def __init__(self, name: _Optional[str] = ..., buckets: _Optional[_Iterable[str]] = ..., read_only: _Optional[bool] = ..., write_id: _Optional[bytes] = ..., retry: _Optional[bool] = ...) -> None: ...

class NewKey(_message.Message):
    __slots__ = ("name", "access_key", "secret_key", "token")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ACCESS_KEY_FIELD_NUMBER: _ClassVar[int]
    SECRET_KEY_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    name: str
    access_key: str
    secret_key: str
    token: str
    def __init__(self, name: _Optional[str] = ..., access_key: _Optional[str] = ..., secret_key: _Optional[str] = ..., token: _Optional[str] = ...) -> None: ...

class KeyList(_message.Message):
    __slots__ = ("keys",)
    KEYS_FIELD_NUMBER: _ClassVar[int]
    keys: _containers.RepeatedCompositeFieldContainer[_storage_pb2.AccessKey]
    def __init__(self, keys: _Optional[_Iterable[_Union[_storage_pb2.AccessKey, _Mapping]]] = ...) -> None: ...
