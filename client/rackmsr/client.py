"""The client's verbs."""

import json
import os  # noqa: TID251 (for the user's own files)
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path  # noqa: TID251
from typing import IO, TYPE_CHECKING, Self

from rackmsr import _batches, results
from rackmsr._channel import GrpcLine
from rackmsr._convert import convert
from rackmsr._direct import memory
from rackmsr._direct.doors import Doors
from rackmsr._direct.grpc_dialer import GrpcDialer
from rackmsr._files import replacing
from rackmsr._sending import Data, LateChecksums, send
from rackmsr._transport import Transport
from rackmsr.buckets import Buckets
from rackmsr.keys import Keys
from rackmsr.reader import Reader
from rackmsr.results import ObjectInfo
from rackmsr.uploads import Uploads
from rackmsr_proto.errors import InvalidArgument, RackmsrError, Unavailable
from rackmsr_proto.keys import check_key, check_text
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.channels import read_token
from rackmsr_proto.runtime import origin
from rackmsr_proto.runtime.clock import SYSTEM_CLOCK  # noqa: TID251
from rackmsr_proto.runtime.randomness import SYSTEM_RANDOMNESS  # noqa: TID251
from rackmsr_proto.v1 import admin_pb2 as admin
from rackmsr_proto.v1 import store_pb2 as store
from rackmsr_proto.v1.peer_pb2 import Empty, Endpoint
from rackmsr_proto.v1.storage_pb2 import Attributes, Condition

# Loaded by the calls that need it: building its classes would slow every short command by a twentieth.
if TYPE_CHECKING:
    from rackmsr import reports

_RETRY_SECONDS = 2.0
_LARGEST_OFFSET = (1 << 63) - 1


class Client:
    """A connection to a cluster. Safe to share between threads; every failure is a RackmsrError.

    `coordinators` is "HOST:PORT", several of them with commas, or a list. When one stops answering,
    the call moves to the next, and goes round for `retry_seconds`. `ca_file` turns on TLS.
    Large gets take their bytes from the nodes if they can, unless `direct_reads` is false or
    $RACKMSR_DIRECT_READS is 0.
    """

    def __init__(
        self,
        coordinators: str | Sequence[str],
        *,
        token: str,
        ca_file: str | os.PathLike[str] | None = None,
        retry_seconds: float = _RETRY_SECONDS,
        direct_reads: bool = True,
    ) -> None:
        addresses = coordinators.split(",") if isinstance(coordinators, str) else coordinators
        if not (token.isascii() and token.isprintable()):
            raise InvalidArgument("the token must be one line of ASCII text")
        ca = Path(ca_file).absolute() if ca_file else None
        addresses = [address.strip() for address in addresses]
        if not addresses or not all(address.rpartition(":")[2].isdigit() for address in addresses):
            raise InvalidArgument(f"a coordinator's address is HOST:PORT, not {','.join(addresses)!r}")
        lines = {address: GrpcLine(address, token, ca) for address in dict.fromkeys(addresses)}
        is_direct = direct_reads and os.environ.get("RACKMSR_DIRECT_READS") != "0"
        doors = Doors(GrpcDialer(ca), SYSTEM_CLOCK) if is_direct else None
        self._use(Transport(lines, retry_seconds, SYSTEM_CLOCK, SYSTEM_RANDOMNESS, doors))

    def _use(self, transport: Transport) -> None:
        self._transport = transport
        self._gatherer = _batches.Gatherer(transport)
        self.buckets = Buckets(transport)
        self.uploads = Uploads(transport)
        self.keys = Keys(transport)

    @classmethod
    def open(
        cls,
        folder: str | os.PathLike[str] | None = None,
        *,
        retry_seconds: float = _RETRY_SECONDS,
        direct_reads: bool = True,
    ) -> Self:
        """Connect to the cluster that `rackmsr up` made in `folder`: by default $RACKMSR_DIR or .rackmsr."""
        root = Path(folder or os.environ.get("RACKMSR_DIR") or ".rackmsr")
        path = root / "client.json"
        try:
            found = json.loads(path.read_bytes())
            coordinators, token_file = found["coordinators"], root / found["token_file"]
            ca_file = root / found["ca_file"] if found.get("ca_file") else None
        except (FileNotFoundError, NotADirectoryError):
            raise Unavailable(f"there is no cluster in {root}. `rackmsr up` starts one") from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InvalidArgument(f"cannot use {path} ({error!r}). `rackmsr up` writes it anew") from None
        if objection := origin.objection(root):
            raise Unavailable(objection)
        return cls(
            coordinators,
            token=read_token(token_file),
            ca_file=ca_file,
            retry_seconds=retry_seconds,
            direct_reads=direct_reads,
        )

    def close(self) -> None:
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def put(
        self,
        key: str,
        data: Data,
        *,
        content_type: str = "",
        metadata: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        checksums: LateChecksums | None = None,
        tags: Mapping[str, str] | None = None,
        if_absent: bool = False,
        if_etag: str = "",
    ) -> ObjectInfo:
        """Store bytes, a binary file or an iterable of bytes, and return once that is durable.

        If reading `data` raises, nothing is stored and the exception comes through. So it is with
        InvalidArgument if a file changes while it is read. `checksums` is called after the last byte is
        read, and its result is kept with the object. `if_absent` and `if_etag` raise PreconditionFailed
        unless they hold at the moment of the write.
        """
        check_key(key)
        start = store.PutRequest.Start(
            key=key,
            attributes=Attributes(content_type=content_type, metadata=metadata, headers=headers, tags=tags),
            condition=Condition(absent=if_absent, etag=if_etag),
            write_id=self._transport.new_write_id(),
        )
        return convert(ObjectInfo, send(self._transport, start, data, checksums))

    def read(
        self, key: str, offset: int = 0, length: int | None = None, *, version: int = 0, version_id: str = ""
    ) -> Reader:
        """Start reading. `length` is cut at the end of the object; an `offset` past it is an error.

        With `version`, from an ObjectInfo, raises PreconditionFailed if the key has changed since.
        `version_id` names one of the versions that a versioned bucket keeps.
        """
        check_key(key)
        check_text(version_id, "version id")
        for name, value in (("offset", offset), ("length", length or 0)):
            if not 0 <= value <= _LARGEST_OFFSET:
                raise InvalidArgument(f"the {name} must be between 0 and 2^63 - 1, not {value}")
        return Reader(
            self._transport,
            store.GetRequest(key=key, offset=offset, length=length, version=version, version_id=version_id),
        )

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        """The object's bytes, or a range of them as in `read`."""
        if (
            not offset
            and length is None
            and (small := _batches.get_if_small(self._gatherer, key)) is not None
        ):
            return small
        return self._stream(key, offset, length)

    def _stream(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        with self.read(key, offset, length) as reader:
            return memory.join(reader, reader.length)

    def download(
        self, key: str, target: str | os.PathLike[str] | IO[bytes], offset: int = 0, length: int | None = None
    ) -> ObjectInfo:
        """Stream to an open binary file, or to a path, which is replaced only once every byte has come."""
        with self.read(key, offset, length) as reader:
            if isinstance(target, str | os.PathLike):
                with replacing(Path(target)) as file:
                    file.writelines(reader)
            else:
                for chunk in reader:
                    target.write(chunk)
            return reader.info

    def stat(self, key: str, *, version_id: str = "") -> ObjectInfo:
        check_key(key)
        check_text(version_id, "version id")
        return convert(
            ObjectInfo, self._transport.call(methods.STAT, store.Key(key=key, version_id=version_id))
        )

    def delete(self, key: str, *, if_etag: str = "") -> None:
        """Remove an object, or raise NotFound. Its space comes back in the background."""
        check_key(key)
        request = store.DeleteRequest(
            key=key, condition=Condition(etag=if_etag), write_id=self._transport.new_write_id()
        )
        self._transport.write(methods.DELETE, request)

    def put_many(
        self, items: Mapping[str, Data] | Iterable[tuple[str, Data]]
    ) -> dict[str, ObjectInfo | Exception]:
        """Like `put` for each key and its data, and far quicker for small objects that are given as bytes.

        Each key succeeds or fails by itself: the result has what `put` would return, or what it would raise.
        An iterable is read as it is sent, about a mebibyte at a time. Of equal keys, the last holds.
        """
        pairs = items.items() if isinstance(items, Mapping) else items
        return _batches.put_many(self._transport, pairs, self.put)

    def get_many(self, keys: Iterable[str]) -> dict[str, bytes | RackmsrError]:
        """By key, what `get` would return or raise."""
        return _batches.get_many(self._transport, keys, self._stream)

    def delete_many(self, keys: Iterable[str]) -> dict[str, RackmsrError | None]:
        """By key, None, or what `delete` would raise."""
        return _batches.delete_many(self._transport, keys)

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        """Every object whose key starts with `prefix`, in byte order, fetched a page at a time."""
        page = self.list_page(prefix)
        yield from page.objects
        while page.next_start_after:
            page = self.list_page(prefix, start_after=page.next_start_after)
            yield from page.objects

    def list_page(
        self, prefix: str = "", *, start_after: str = "", delimiter: str = "", limit: int = 1000
    ) -> results.Page:
        """One page. Keys with `delimiter` after the prefix are rolled up to there, into `prefixes`."""
        for what, text in (("prefix", prefix), ("start key", start_after), ("delimiter", delimiter)):
            check_text(text, what)
        if not 0 < limit < 1 << 32:
            raise InvalidArgument(f"a page cannot hold {limit} entries")
        request = store.ListRequest(prefix=prefix, start_after=start_after, delimiter=delimiter, limit=limit)
        return convert(results.Page, self._transport.call(methods.LIST, request))

    def status(self, *, cached: bool = False) -> "reports.Status":
        """The cluster's health: asking every node now, or if `cached` as of the last few seconds."""
        from rackmsr.reports import Status

        return convert(Status, self._transport.ask(methods.STATUS, admin.StatusRequest(cached=cached)))

    def traffic(self) -> "reports.Traffic":
        from rackmsr.reports import Traffic

        return convert(Traffic, self._transport.call(methods.TRAFFIC, Empty()))

    def metrics(self) -> str:
        """In Prometheus' text format."""
        return self._transport.ask(methods.METRICS, Empty()).text

    def repair(self, strategy: str = "auto", *, dry_run: bool = False) -> "reports.RepairReport":
        """Find what is missing, rebuild it with "auto", "rack" or "plain", and wait until that is done."""
        request = admin.RepairRequest(strategy=strategy, dry_run=dry_run)
        from rackmsr.reports import RepairReport

        return convert(RepairReport, self._transport.call(methods.REPAIR, request, timeout=None))

    def scrub(self) -> "reports.ScrubReport":
        """Read and check every stored byte, and mark bad shards for repair."""
        from rackmsr.reports import ScrubReport

        return convert(ScrubReport, self._transport.call(methods.SCRUB, Empty(), timeout=None))

    def pack(self) -> "reports.PackReport":
        """Move what the journals hold into packs, compact those, and wait until the space is back."""
        from rackmsr.reports import PackReport

        return convert(PackReport, self._transport.call(methods.PACK, Empty(), timeout=None))

    def recover_catalog(self, *, discard_orphans: bool = False) -> "reports.RecoveryReport":
        """Add to the catalog every version that the nodes hold and it lacks."""
        request = admin.RecoverRequest(discard_orphans=discard_orphans)
        reply = self._transport.call(methods.RECOVER_CATALOG, request, timeout=None)
        from rackmsr.reports import RecoveryReport

        return convert(RecoveryReport, reply)

    def add_nodes(
        self, rack: str, nodes: Mapping[str, str], relayer_address: str = "", *more_relayers: str
    ) -> None:
        """Bring running nodes, given as name: address, into service. A new rack needs `relayer_address`."""
        endpoints = [Endpoint(name=name, rack=rack, address=address) for name, address in nodes.items()]
        request = admin.Rack(
            name=rack, relayer_address=relayer_address, more_relayer_addresses=more_relayers, nodes=endpoints
        )
        self._transport.call(methods.ADD_RACK, request)

    def drain(self, name: str) -> "reports.DrainReport":
        """Move every shard off a node or a rack, retire it, and wait until that is done."""
        reply = self._transport.call(methods.DRAIN, admin.DrainRequest(name=name), timeout=None)
        from rackmsr.reports import DrainReport

        return convert(DrainReport, reply)

    def rebalance(self, bytes_per_second: int | None = None) -> "reports.RebalanceReport":
        """Even out the nodes of each rack. The rate is that of background repairs unless given; 0 is none."""
        if not 0 <= (bytes_per_second or 0) <= _LARGEST_OFFSET:
            raise InvalidArgument(f"the rate cannot be {bytes_per_second} bytes a second")
        request = admin.RebalanceRequest(bytes_per_second=bytes_per_second)
        from rackmsr.reports import RebalanceReport

        return convert(RebalanceReport, self._transport.call(methods.REBALANCE, request, timeout=None))

    def eject_node(self, name: str) -> None:
        """Have a node close its files, so that its disk can be unmounted. It is down until `replace_node`."""
        self._transport.call(methods.EJECT_NODE, admin.NodeRequest(name=name))

    def replace_node(self, name: str) -> "reports.RepairReport":
        """Have a node accept the file system that its folder is on now, and then `repair`."""
        reply = self._transport.call(methods.REPLACE_NODE, admin.NodeRequest(name=name), timeout=None)
        from rackmsr.reports import RepairReport

        return convert(RepairReport, reply)
