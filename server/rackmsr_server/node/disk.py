"""A node's data folder. Only this module creates, renames or removes its files.

    node.json                 whose folder it is
    shards/SEGMENT.INDEX      whole, durable shards
    incoming/                 shards being written; emptied at start
    reserve                   given up when the disk is full, so that deletions can still be recorded

Every method blocks, and may be called from any thread.
"""

import errno
import fcntl
import logging
import os
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from rackmsr_proto import checksums
from rackmsr_proto.errors import InvalidArgument, PeerFault, RackmsrError, peer_failed
from rackmsr_proto.frames import Buffer
from rackmsr_proto.v1.peer_pb2 import Fault, PingReply, ShardId
from rackmsr_server.node import identity, shard_file
from rackmsr_server.node.shard_file import Damaged, ShardReader

log = logging.getLogger(__name__)

_SHARD_NAME = re.compile(r"([0-9a-f]{32})\.(0|[1-9][0-9]{0,2})")
_RESERVE_FILE_BYTES = 64 << 10
# Data stops short of the end of the file system by the smaller of these, which leaves room for deletions.
_HEADROOM_BYTES = 16 << 20
_HEADROOM_SHARE = 0.02
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_ACCESS_TIME: int = getattr(os, "O_NOATIME", 0)


def shard_name(shard: ShardId) -> str:
    if len(shard.segment_id) != 16 or shard.index > 255:
        raise InvalidArgument("a shard is named by a segment id of 16 bytes and an index under 256")
    return f"{shard.segment_id.hex()}.{shard.index}"


class Incoming:
    """A file that is not yet visible."""

    def __init__(self, folder: Path, name: str) -> None:
        self.name = name
        self.path = f"{folder}/{os.urandom(8).hex()}"
        self.fd = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        self.size = 0
        self.table = bytearray()

    def write(self, data: Buffer) -> None:
        view = memoryview(data)
        while view:
            written = os.write(self.fd, view)
            self.size += written
            view = view[written:]

    def close(self) -> None:
        """Also removes the file, unless it was published."""
        os.close(self.fd)
        if self.path:
            Path(self.path).unlink(missing_ok=True)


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
    def __init__(self, root: Path, node: str, cluster_id: str, capacity_bytes: int = 0) -> None:
        self.node = node
        self._root = root
        self._label = identity.Label(cluster_id, node)
        self._capacity_bytes = capacity_bytes
        self._shards = root / "shards"
        self._incoming = root / "incoming"
        # As text, since pathlib is slow for what is done for every shard.
        self._prefix = f"{self._shards}/"
        self._watched = [str(path) for path in (self._shards, root / "node.json", self._incoming)]
        self._blaming = _Blaming(node)
        # Guards the counts and `_last_seen`, and so every change to the shards folder.
        self._lock = threading.RLock()
        self._root_fd = -1
        self._last_seen: tuple[int, int, int] | None = None
        self._incarnation = ""
        self._shard_count = self._stored_bytes = 0
        self._claim_folder()
        # A folder that cannot be used is reported to whoever calls, and may be put right while the node runs.
        try:
            self.check()
            for leftover in self._incoming.iterdir():
                leftover.unlink()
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
            if free > _RESERVE_FILE_BYTES and not (self._root / "reserve").exists():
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
            return Incoming(self._incoming, shard_name(shard))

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
            if segment.version.deleted and os.statvfs(self._root).f_bavail == 0:
                (self._root / "reserve").unlink(missing_ok=True)
            file.write(shard_file.trailer(bytes(file.table), descriptor, shard.index))

    def publish(self, files: Sequence[Incoming]) -> None:
        """Make sealed files durable and visible."""
        if not files:
            return
        with self._blaming:
            # Contents first: after a power cut, a name must never lead to a partial file.
            for file in files:
                os.fsync(file.fd)
            with self._changing():
                for file in files:
                    target = self._prefix + file.name
                    replaced = _size(target)
                    os.rename(file.path, target)  # noqa: PTH104
                    file.path = ""
                    self._shard_count += replaced is None
                    self._stored_bytes += file.size - (replaced or 0)

    def delete(self, shards: Iterable[ShardId]) -> None:
        with self._blaming, self._changing():
            for shard in shards:
                path = self._shards / shard_name(shard)
                if (size := _size(path)) is not None:
                    path.unlink()
                    self._shard_count -= 1
                    self._stored_bytes -= size

    def missing(self, shards: Iterable[ShardId]) -> list[ShardId]:
        self.check()
        with self._blaming:
            return [shard for shard in shards if _size(self._prefix + shard_name(shard)) is None]

    def inventory(self) -> Iterator[ShardId]:
        self.check()
        with self._blaming:
            yield from (shard for shard, _ in self._entries())

    @contextmanager
    def open(self, shard: ShardId, advice: str = "") -> Iterator[ShardReader]:
        """Damage found in the block becomes a fault that names the shard. `advice` is for posix_fadvise."""
        name = shard_name(shard)
        fd = -1
        try:
            fd = _open_to_read(self._prefix + name)
            if advice:
                shard_file.advise(fd, advice)
            reader = ShardReader(fd)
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
            if fd >= 0:
                os.close(fd)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """The block renames or removes shards; afterwards that is durable."""
        with self._lock:
            self.check()
            try:
                yield
            finally:
                self._last_seen = self._fingerprint()
        _sync_folder(self._shards)

    def _fingerprint(self) -> tuple[int, int, int] | None:
        """Changes when a shard comes or goes, or the label is touched."""
        try:
            folder, label, _ = map(os.stat, self._watched)
        except FileNotFoundError:
            return None
        return folder.st_ino, folder.st_ctime_ns, label.st_ctime_ns

    def _claim_folder(self) -> None:
        # The lock is on the folder itself, so that it outlasts a wipe of the contents.
        if not self._root.is_dir():
            self._root.mkdir(mode=0o700, parents=True, exist_ok=True)
            _sync_folder(self._root.parent)
        if self._root_fd >= 0:
            if os.path.samestat(os.fstat(self._root_fd), self._root.stat()):
                return
            os.close(self._root_fd)
            self._root_fd = -1
        fd = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(fd)
            raise RackmsrError(f"another server is using the data folder {self._root}") from None
        self._root_fd = fd

    def _format(self) -> None:
        path = self._root / "node.json"
        label = identity.decode(path.read_bytes()) if path.exists() else None
        if problem := identity.mix_up(label or self._label_from_shards(), self._label):
            raise peer_failed(self.node, f"{self.node}: its data folder {problem}")
        self._shards.mkdir(mode=0o700, exist_ok=True)
        self._incoming.mkdir(mode=0o700, exist_ok=True)
        if label is None:
            log.info("labelling %s", self._root)
            file = Incoming(self._incoming, path.name)
            try:
                file.write(self._label.encode())
                os.fsync(file.fd)
                Path(file.path).rename(path)
            finally:
                file.close()
        os.fsync(self._root_fd)

    def _label_from_shards(self) -> identity.Label:
        """Without a label, the first sound shard still tells which cluster the folder is from."""
        for _, entry in self._entries() if self._shards.is_dir() else ():
            with suppress(Damaged, FileNotFoundError), Path(entry.path).open("rb") as file:
                cluster = ShardReader(file.fileno()).segment.cluster_id
                return self._label if cluster == self._label.cluster else identity.Label(cluster, "a node")
        return self._label

    def _make_reserve(self) -> None:
        path = self._root / "reserve"
        try:
            path.write_bytes(os.urandom(_RESERVE_FILE_BYTES))  # Zeros might be compressed away.
        except OSError as error:
            log.warning("cannot write %s: %s", path, error.strerror)
            path.unlink(missing_ok=True)

    def _count(self) -> None:
        seen = self._fingerprint()
        self._shard_count = self._stored_bytes = 0
        for _, entry in self._entries():
            self._shard_count += 1
            self._stored_bytes += _size(entry.path) or 0
        self._incarnation = os.urandom(8).hex()
        self._last_seen = seen
        log.info("%s holds %d shards", self._root, self._shard_count)

    def _entries(self) -> Iterator[tuple[ShardId, os.DirEntry[str]]]:
        with os.scandir(self._shards) as entries:
            for entry in entries:
                if (match := _SHARD_NAME.fullmatch(entry.name)) and int(match[2]) < 256:
                    yield ShardId(segment_id=bytes.fromhex(match[1]), index=int(match[2])), entry

    def _room(self) -> tuple[int, int]:
        """Bytes free for shards, and the capacity."""
        system = os.statvfs(self._root)
        total = system.f_blocks * system.f_frsize
        free = system.f_bavail * system.f_frsize - min(_HEADROOM_BYTES, int(total * _HEADROOM_SHARE))
        if self._capacity_bytes:
            return max(0, min(free, self._capacity_bytes - self._stored_bytes)), self._capacity_bytes
        return max(0, free), total


def _fault(node: str, kind: Fault.Kind, message: str, shard: ShardId | None = None) -> PeerFault:
    return PeerFault(Fault(kind=kind, peer=node, shard=shard, message=f"{node}: {message}"))


def _open_to_read(path: str) -> int:
    """Without noting the time of the read, which would be a write to the disk. Only an owner may do that."""
    try:
        return os.open(path, os.O_RDONLY | _NO_ACCESS_TIME)
    except PermissionError:
        return os.open(path, os.O_RDONLY)


def _size(path: str | Path) -> int | None:
    try:
        return os.stat(path).st_size  # noqa: PTH116
    except FileNotFoundError:
        return None


def _sync_folder(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)
