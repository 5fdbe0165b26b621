"""Every RPC with its Python types. Clients and servers are both built from this table.

A message with bulk bytes is sent as the bytes of `frames.pack` and received as a `Frame`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from google.protobuf.descriptor import Descriptor, ServiceDescriptor
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from rackmsr_proto.frames import Frame, unpack
from rackmsr_proto.v1 import access_pb2 as access
from rackmsr_proto.v1 import admin_pb2 as admin
from rackmsr_proto.v1 import direct_pb2 as direct
from rackmsr_proto.v1 import node_pb2 as node
from rackmsr_proto.v1 import peer_pb2 as peer
from rackmsr_proto.v1 import relayer_pb2 as relayer
from rackmsr_proto.v1 import store_pb2 as store
from rackmsr_proto.v1.peer_pb2 import Empty
from rackmsr_proto.v1.storage_pb2 import AccessKey, BucketSettings

Request = TypeVar("Request")
Reply = TypeVar("Reply")


@dataclass(frozen=True, eq=False)
class Method(Generic[Request, Reply]):
    service: str
    name: str
    request_streams: bool
    reply_streams: bool
    parse_request: Callable[[bytes], Request]
    parse_reply: Callable[[bytes], Reply]

    @property
    def path(self) -> str:
        return f"/{self.service}/{self.name}"

    @property
    def shape(self) -> str:
        """gRPC's name for it, such as "unary_stream"."""
        return "_".join("stream" if flag else "unary" for flag in (self.request_streams, self.reply_streams))


def serialize(message: Message | bytes) -> bytes:
    return message if isinstance(message, bytes) else message.SerializeToString()


def _parser(message: Descriptor) -> Callable[[bytes], Any]:
    kind = GetMessageClass(message)
    return partial(unpack, kind) if "data" in message.fields_by_name else kind.FromString


def _method(service: ServiceDescriptor, name: str) -> Method[Any, Any]:
    found = service.methods_by_name[name]
    return Method(
        service.full_name,
        name,
        found.client_streaming,
        found.server_streaming,
        _parser(found.input_type),
        _parser(found.output_type),
    )


_peer = partial(_method, peer.DESCRIPTOR.services_by_name["Peer"])
PING: Method[peer.PingRequest, peer.PingReply] = _peer("Ping")

_node = partial(_method, node.DESCRIPTOR.services_by_name["Node"])
WRITE: Method[Frame[node.WriteRequest], Empty] = _node("Write")
WRITE_SMALL: Method[node.Batch, node.Answers] = _node("WriteSmall")
READ: Method[node.ReadRequest, Frame[node.ReadReply]] = _node("Read")
READ_SMALL: Method[node.Batch, node.Answers] = _node("ReadSmall")
DELETE_SHARDS: Method[node.DeleteOrder, node.Undeleted] = _node("Delete")
FIND_MISSING: Method[node.ShardList, node.ShardList] = _node("FindMissing")
INVENTORY: Method[Empty, node.ShardList] = _node("Inventory")
DESCRIBE: Method[peer.ShardId, node.Description] = _node("Describe")
VERIFY: Method[node.VerifyRequest, node.Verdict] = _node("Verify")
APPEND: Method[node.Batch, node.Answers] = _node("Append")
READ_JOURNAL: Method[node.JournalRequest, node.JournalPage] = _node("ReadJournal")
TRIM: Method[node.TrimOrder, peer.PingReply] = _node("Trim")
EJECT: Method[Empty, Empty] = _node("Eject")
ACCEPT: Method[Empty, Empty] = _node("Accept")

_shards = partial(_method, direct.DESCRIPTOR.services_by_name["Shards"])
FETCH: Method[direct.FetchRequest, Frame[direct.FetchReply]] = _shards("Fetch")

_relayer = partial(_method, relayer.DESCRIPTOR.services_by_name["Relayer"])
REBUILD: Method[relayer.RebuildRequest, relayer.RebuildProgress] = _relayer("Rebuild")
HELP: Method[relayer.HelpRequest, Frame[relayer.HelpReply]] = _relayer("Help")
FINISH: Method[Frame[relayer.FinishRequest], relayer.RebuildProgress] = _relayer("Finish")

_store = partial(_method, store.DESCRIPTOR.services_by_name["Store"])
PUT: Method[Frame[store.PutRequest], store.ObjectInfo] = _store("Put")
PUT_ONCE: Method[Frame[store.PutRequest], store.ObjectInfo] = _store("PutOnce")
GET: Method[store.GetRequest, Frame[store.GetReply]] = _store("Get")
RENEW: Method[store.GetRequest, direct.Route] = _store("Renew")
STAT: Method[store.Key, store.ObjectInfo] = _store("Stat")
LIST: Method[store.ListRequest, store.ListReply] = _store("List")
DELETE: Method[store.DeleteRequest, Empty] = _store("Delete")
PUT_MANY: Method[store.PutManyRequest, store.Outcomes] = _store("PutMany")
GET_MANY: Method[store.Keys, store.Outcomes] = _store("GetMany")
DELETE_MANY: Method[store.DeleteManyRequest, store.Outcomes] = _store("DeleteMany")
CREATE_BUCKET: Method[store.BucketRequest, Empty] = _store("CreateBucket")
DELETE_BUCKET: Method[store.BucketRequest, Empty] = _store("DeleteBucket")
LIST_BUCKETS: Method[store.ListRequest, store.ListReply] = _store("ListBuckets")
GET_BUCKET: Method[store.BucketRequest, BucketSettings] = _store("GetBucket")
CONFIGURE_BUCKET: Method[store.ConfigureBucketRequest, Empty] = _store("ConfigureBucket")
DESCRIBE_OBJECT: Method[store.Key, store.ObjectDescription] = _store("Describe")
LIST_VERSIONS: Method[store.ListVersionsRequest, store.ListVersionsReply] = _store("ListVersions")
SET_TAGS: Method[store.SetTagsRequest, store.ObjectInfo] = _store("SetTags")
CREATE_UPLOAD: Method[store.Upload, store.Upload] = _store("CreateUpload")
COMPLETE_UPLOAD: Method[store.CompleteUploadRequest, store.ObjectInfo] = _store("CompleteUpload")
ABORT_UPLOAD: Method[store.Upload, Empty] = _store("AbortUpload")
LIST_UPLOADS: Method[store.ListUploadsRequest, store.ListUploadsReply] = _store("ListUploads")
LIST_PARTS: Method[store.ListPartsRequest, store.ListPartsReply] = _store("ListParts")

_access = partial(_method, access.DESCRIPTOR.services_by_name["Access"])
ADD_KEY: Method[access.KeyRequest, access.NewKey] = _access("AddKey")
REMOVE_KEY: Method[access.KeyRequest, Empty] = _access("RemoveKey")
LIST_KEYS: Method[Empty, access.KeyList] = _access("ListKeys")
IDENTIFY: Method[Empty, AccessKey] = _access("Identify")

_admin = partial(_method, admin.DESCRIPTOR.services_by_name["Admin"])
STATUS: Method[admin.StatusRequest, admin.StatusReply] = _admin("Status")
TRAFFIC: Method[Empty, admin.TrafficReply] = _admin("Traffic")
REPAIR: Method[admin.RepairRequest, admin.RepairReport] = _admin("Repair")
SCRUB: Method[Empty, admin.ScrubReport] = _admin("Scrub")
PACK: Method[Empty, admin.PackReport] = _admin("Pack")
RECOVER_CATALOG: Method[admin.RecoverRequest, admin.RecoveryReport] = _admin("RecoverCatalog")
ADD_RACK: Method[admin.Rack, Empty] = _admin("AddRack")
DRAIN: Method[admin.DrainRequest, admin.DrainReport] = _admin("Drain")
REBALANCE: Method[admin.RebalanceRequest, admin.RebalanceReport] = _admin("Rebalance")
EJECT_NODE: Method[admin.NodeRequest, Empty] = _admin("EjectNode")
REPLACE_NODE: Method[admin.NodeRequest, admin.RepairReport] = _admin("ReplaceNode")
METRICS: Method[Empty, admin.MetricsReply] = _admin("Metrics")
