"""A node's data folder. Only this module creates, renames or removes its files.

    node.json                 whose folder it is
    shards/SEGMENT.INDEX      whole, durable shards
    incoming/                 shards being written; emptied at start
    reserve                   given up when the disk is full, so that deletions can still be recorded

Every method blocks, and may be called from any thread.
"""

import errno
import logging
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress

from rackmsr_proto import checksums
from rackmsr_proto.errors import InvalidArgument, PeerFault, RackmsrError, peer_failed
from rackmsr_proto.frames import Buffer
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.peer_pb2 import Fault, PingReply, ShardId
from rackmsr_server.node import identity, shard_file
from rackmsr_server.node.files import Advice, Files
from rackmsr_server.node.shard_file import Damaged, ShardReader

log = logging.getLogger(__name__)

_LABEL, _SHARDS, _INCOMING, _RESERVE = "node.json", "shards", "incoming", "reserve"
_SHARD_NAME = re.compile(r"([0-9a-f]{32})\.(0|[1-9][0-9]{0,2})")
_RESERVE_FILE_BYTES = 64 << 10
# Data stops short of the end of the file system by the smaller of these, which leaves room for deletions.
_HEADROOM_BYTES = 16 << 20
_HEADROOM_SHARE = 0.02
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def shard_name(shard: ShardId) -> str:
    if len(shard.segment_id) != 16 or shard.index > 255:
        raise InvalidArgument("a shard is named by a segment id of 16 bytes and an index under 256")
    return f"{shard.segment_id.hex()}.{shard.index}"


class Incoming:
    """A file that is not yet visible."""

    def __init__(self, files: Files, temporary_name: str, name: str) -> None:
        self.name = name
        self.size = 0
        self.table = bytearray()
        self._files = files
        self._path = f"{_INCOMING}/{temporary_name}"
        self._file = files.create(self._path)

    def write(self, data: Buffer) -> None:
        self._file.append(data)
        self.size += len(data)

    def sync(self) -> None:
        self._file.sync()

    def move_to(self, path: str) -> None:
        self._files.rename(self._path, path)
        self._path = ""

    def close(self) -> None:
        """Also removes the file, unless it was moved."""
        self._file.close()
        if self._path:
            self._files.remove(self._path)


class _Blaming:
    """Turns an OSError in its block into the node's fault."""

    def __init__(self, node: str) -> None:
        self._node = node

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, OSError):
            if error.errno in _FULL:
                raise _fault(self._node, Fault.DISK_FULL, "the disk is full") from None
            raise _fault(self._node, Fault.PEER_FAILED, f"the disk failed: {error.strerror}") from None


class Disk:
    def __init__(
        self, files: Files, randomness: Randomness, node: str, cluster_id: str, capacity_bytes: int = 0
    ) -> None:
        self.node = node
        self._files = files
        self._randomness = randomness
        self._label = identity.Label(cluster_id, node)
        self._capacity_bytes = capacity_bytes
        self._blaming = _Blaming(node)
        # Guards the counts and `_last_seen`, and so every change to the shards folder.
        self._lock = threading.RLock()
        self._last_seen: tuple[int, int, int] | None = None
        self._incarnation = ""
        self._shard_count = self._stored_bytes = 0
        self._claim_folder()
        # A folder that cannot be used is reported to whoever calls, and may be put right while the node runs.
        try:
            self.check()
            for leftover in list(files.names(_INCOMING)):
                files.remove(f"{_INCOMING}/{leftover}")
        except PeerFault as error:
            log.error("%s", error)

    def check(self) -> None:
        """Notice what happened behind the node's back: format an emptied folder, refuse another's."""
        with self._lock, self._blaming:
            if self._last_seen is None or self._last_seen != self._fingerprint():
                self._last_seen = None
                self._claim_folder()
                self._format()
                self._count()

    def report(self) -> PingReply:
        self.check()
        with self._blaming:
            free, capacity = self._room()
            if free > _RESERVE_FILE_BYTES and not self._files.status(_RESERVE):
                self._make_reserve()
        return PingReply(
            incarnation=self._incarnation,
            shards=self._shard_count,
            stored_bytes=self._stored_bytes,
            free_bytes=free,
            capacity_bytes=capacity,
        )

    def create(self, shard: ShardId) -> Incoming:
        self.check()
        with self._blaming:
            return self._begin(shard_name(shard))

    def append(self, file: Incoming, piece: Buffer, width: int) -> None:
        with self._blaming:
            if len(piece) + (file.size if self._capacity_bytes else 0) > self._room()[0]:
                raise OSError(errno.ENOSPC, "no room")
            file.write(piece)
        file.table += checksums.table_entries(piece, width)

    def seal(self, file: Incoming, shard: ShardId, descriptor: bytes) -> None:
        """Check the file against what its sender meant to send, and write the trailer."""
        try:
            segment, geometry = shard_file.parse_descriptor(descriptor, shard.index)
            shard_file.check_identity(segment, shard.index, self._label.cluster, shard)
            if (file.size, checksums.digest(file.table)) != (
                geometry.shard_bytes,
                segment.digests[shard.index],
            ):
                raise Damaged("arrived with the wrong length or digest")
        except Damaged as error:
            raise InvalidArgument(f"shard {file.name} {error}") from None
        with self._blaming:
            if segment.version.deleted and not self._files.space().free_bytes:
                self._files.remove(_RESERVE)
            file.write(shard_file.trailer(bytes(file.table), descriptor, shard.index))

    def publish(self, files: Sequence[Incoming]) -> None:
        """Make sealed files durable and visible."""
        if not files:
            return
        with self._blaming:
            # Contents first: after a power cut, a name must never lead to a partial file.
            for file in files:
                file.sync()
            with self._changing():
                for file in files:
                    target = f"{_SHARDS}/{file.name}"
                    replaced = self._size(target)
                    file.move_to(target)
                    self._shard_count += replaced is None
                    self._stored_bytes += file.size - (replaced or 0)

    def delete(self, shards: Iterable[ShardId]) -> None:
        with self._blaming, self._changing():
            for shard in shards:
                path = _path(shard)
                if (size := self._size(path)) is not None:
                    self._files.remove(path)
                    self._shard_count -= 1
                    self._stored_bytes -= size

    def missing(self, shards: Iterable[ShardId]) -> list[ShardId]:
        self.check()
        with self._blaming:
            return [shard for shard in shards if self._size(_path(shard)) is None]

    def inventory(self) -> Iterator[ShardId]:
        self.check()
        with self._blaming:
            yield from self._entries()

    @contextmanager
    def open(self, shard: ShardId, advice: Advice | None = None) -> Iterator[ShardReader]:
        """Damage found in the block becomes a fault that names the shard."""
        name = shard_name(shard)
        file = None
        try:
            file = self._files.open(f"{_SHARDS}/{name}")
            if advice:
                file.advise(advice)
            reader = ShardReader(file)
            shard_file.check_identity(reader.segment, reader.index, self._label.cluster, shard)
            yield reader
        except FileNotFoundError:
            self.check()
            raise _fault(self.node, Fault.SHARD_MISSING, f"shard {name} is missing", shard) from None
        except Damaged as error:
            raise _fault(self.node, Fault.SHARD_CORRUPT, f"shard {name} {error}", shard) from None
        except OSError as error:
            kind = Fault.SHARD_CORRUPT if error.errno == errno.EIO else Fault.PEER_FAILED
            raise _fault(self.node, kind, f"shard {name} cannot be read: {error.strerror}", shard) from None
        finally:
            if file:
                file.close()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """The block renames or removes shards; afterwards that is durable."""
        with self._lock:
            self.check()
            try:
                yield
            finally:
                self._last_seen = self._fingerprint()
        self._files.sync_folder(_SHARDS)

    def _fingerprint(self) -> tuple[int, int, int] | None:
        """Changes when a shard comes or goes, or the label is touched."""
        folder, label, incoming = map(self._files.status, (_SHARDS, _LABEL, _INCOMING))
        return (folder.inode, folder.changed_ns, label.changed_ns) if folder and label and incoming else None

    def _claim_folder(self) -> None:
        if not self._files.claim():
            raise RackmsrError(f"another server is using the data folder {self._files.location}")

    def _format(self) -> None:
        label = self._read_label()
        if problem := identity.mix_up(label or self._label_from_shards(), self._label):
            raise peer_failed(self.node, f"{self.node}: its data folder {problem}")
        self._files.make_folder(_SHARDS)
        self._files.make_folder(_INCOMING)
        if label is None:
            log.info("labelling %s", self._files.location)
            with closing(self._begin(_LABEL)) as file:
                file.write(self._label.encode())
                file.sync()
                file.move_to(_LABEL)
        self._files.sync_folder("")

    def _read_label(self) -> identity.Label | None:
        with suppress(FileNotFoundError), closing(self._files.open(_LABEL)) as file:
            return identity.decode(file.read(0, file.size()))
        return None

    def _label_from_shards(self) -> identity.Label:
        """Without a label, the first sound shard still tells which cluster the folder is from."""
        for shard in self._entries() if self._files.status(_SHARDS) else ():
            with suppress(Damaged, FileNotFoundError), closing(self._files.open(_path(shard))) as file:
                cluster = ShardReader(file).segment.cluster_id
                return self._label if cluster == self._label.cluster else identity.Label(cluster, "a node")
        return self._label

    def _make_reserve(self) -> None:
        try:
            with closing(self._files.create(_RESERVE)) as file:
                file.append(self._randomness.randbytes(_RESERVE_FILE_BYTES))  # Zeros might be compressed.
        except OSError as error:
            log.warning("cannot write %s/%s: %s", self._files.location, _RESERVE, error.strerror)
            self._files.remove(_RESERVE)

    def _begin(self, name: str) -> Incoming:
        return Incoming(self._files, self._randomness.randbytes(8).hex(), name)

    def _count(self) -> None:
        seen = self._fingerprint()
        self._shard_count = self._stored_bytes = 0
        for shard in self._entries():
            self._shard_count += 1
            self._stored_bytes += self._size(_path(shard)) or 0
        self._incarnation = self._randomness.randbytes(8).hex()
        self._last_seen = seen
        log.info("%s holds %d shards", self._files.location, self._shard_count)

    def _entries(self) -> Iterator[ShardId]:
        for name in self._files.names(_SHARDS):
            if (match := _SHARD_NAME.fullmatch(name)) and int(match[2]) < 256:
                yield ShardId(segment_id=bytes.fromhex(match[1]), index=int(match[2]))

    def _size(self, path: str) -> int | None:
        status = self._files.status(path)
        return status.size if status else None

    def _room(self) -> tuple[int, int]:
        """Bytes free for shards, and the capacity."""
        free, total = self._files.space()
        free -= min(_HEADROOM_BYTES, int(total * _HEADROOM_SHARE))
        if self._capacity_bytes:
            return max(0, min(free, self._capacity_bytes - self._stored_bytes)), self._capacity_bytes
        return max(0, free), total


def _fault(node: str, kind: Fault.Kind, message: str, shard: ShardId | None = None) -> PeerFault:
    return PeerFault(Fault(kind=kind, peer=node, shard=shard, message=f"{node}: {message}"))


def _path(shard: ShardId) -> str:
    return f"{_SHARDS}/{shard_name(shard)}"
