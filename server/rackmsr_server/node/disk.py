"""A node's data folder. Only this module and its journal create, rename or remove its files.

    node.json                 whose folder it is
    shards/SEGMENT.INDEX      whole, durable shards
    incoming/                 see `incoming`
    journal.0, journal.1      see `journal`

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
from rackmsr_proto.v1.node_pb2 import TrimOrder
from rackmsr_proto.v1.peer_pb2 import Fault, PingReply, ShardId, Ticket
from rackmsr_server.node import identity, incoming, journal, shard_file
from rackmsr_server.node.fence import Fence
from rackmsr_server.node.files import FULL, Advice, Files, Space
from rackmsr_server.node.incoming import Incoming
from rackmsr_server.node.journal_file import Foreign, Frame
from rackmsr_server.node.shard_file import Damaged, ShardReader

log = logging.getLogger(__name__)

_LABEL, _SHARDS = "node.json", "shards"
# Format 1 kept room for deletions in this file.
_OLD_RESERVE = "reserve"
_SHARD_NAME = re.compile(r"([0-9a-f]{32})\.(0|[1-9][0-9]{0,2})")
# New data stops short of the end of the file system by the smaller of these. That leaves room for the
# deletions and the packs by which space comes back.
_HEADROOM_BYTES = 16 << 20
_HEADROOM_SHARE = 0.02


def shard_name(shard: ShardId) -> str:
    if len(shard.segment_id) != 16 or shard.index > 255:
        raise InvalidArgument("a shard is named by a segment id of 16 bytes and an index under 256")
    return f"{shard.segment_id.hex()}.{shard.index}"


class _Blaming:
    """Turns an OSError in its block into the node's fault."""

    def __init__(self, node: str) -> None:
        self._node = node

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, OSError):
            if error.errno in FULL:
                raise _fault(self._node, Fault.DISK_FULL, "the disk is full") from None
            raise _fault(self._node, Fault.PEER_FAILED, f"the disk failed: {error.strerror}") from None
        if isinstance(error, Foreign):
            problem = "its data folder has a journal of another cluster, or of a newer rackmsr"
            raise _fault(self._node, Fault.PEER_FAILED, problem) from None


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
        self._journal = journal.Journal(files, randomness, cluster_id)
        self._inbox = incoming.Inbox(files, randomness)
        self._fence = Fence(randomness.randrange(1 << 63) + 1)
        # Guards the counts, the fence and `_last_seen`, and so every change to the shards folder.
        self._lock = threading.RLock()
        self._last_seen: tuple[int, ...] | None = None
        self._incarnation = ""
        self._shard_count = self._stored_bytes = 0
        self._claim_folder()
        # A folder that cannot be used is reported to whoever calls, and may be put right while the node runs.
        try:
            self.check()
            self._inbox.sweep()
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
        self._inbox.sweep()
        with self._blaming:
            space = self._files.space()
            free, capacity = self._room(space)
            if not self._journal.is_complete and space.free_bytes and space.has_inodes:
                with self._lock, suppress(OSError):  # It is tried again at the next ping.
                    self._complete_journal()
                self.check()
        within_capacity = max(0, capacity - self._stored_bytes - self._journal.used_bytes)
        return PingReply(
            incarnation=self._incarnation,
            shards=self._shard_count,
            stored_bytes=self._stored_bytes,
            free_bytes=free if space.has_inodes else 0,
            capacity_bytes=capacity,
            ticket=self._fence.ticket(),
            journal=self._journal.report(min(free, within_capacity), space.free_bytes),
        )

    def record(self, entries: Sequence[Frame]) -> PingReply:
        """Add to the journal. The entries are durable in the incarnation that the reply names."""
        self.check()
        incarnation = self._incarnation
        with self._blaming:
            self._journal.append(entries)
        if (report := self.report()).incarnation != incarnation:
            raise _fault(self.node, Fault.STALE, "its data folder changed during a write to the journal")
        return report

    def trim(self, order: TrimOrder) -> PingReply:
        self.check()
        if order.incarnation != self._incarnation:
            raise _fault(self.node, Fault.STALE, "its journal has to be read again before it is trimmed")
        with self._blaming:
            self._journal.trim(order.packed, order.voided)
        return self.report()

    def read_journal(self) -> Iterator[tuple[PingReply, bytes]]:
        """The state of the disk, first with no entry and then with each that is sound."""
        self.check()
        incarnation = self._incarnation
        with self._blaming:
            entries = self._journal.read()
            report = self.report()
            report.incarnation = incarnation
            yield report, b""
            for entry in entries:
                yield report, entry

    def create(self, shard: ShardId, ticket: Ticket, *, frees_space: bool = False) -> Incoming:
        self.check()
        name = shard_name(shard)
        if not self._fence.may_begin(name, ticket):
            raise self._stale(name)
        with self._blaming:
            file = self._inbox.begin(name)
        file.ticket, file.frees_space = ticket, frees_space
        return file

    def append(self, file: Incoming, piece: Buffer, width: int) -> None:
        with self._blaming:
            needed = len(piece) + (file.size if self._capacity_bytes else 0)
            if not file.frees_space and needed > self._room(self._files.space())[0]:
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
                    if not self._fence.may_finish(file.name, file.ticket):
                        raise self._stale(file.name)
                    self._fence.claim(file.name)
                    target = f"{_SHARDS}/{file.name}"
                    replaced = self._size(target)
                    file.move_to(target)
                    self._shard_count += replaced is None
                    self._stored_bytes += file.size - (replaced or 0)

    def delete(self, shards: Iterable[ShardId], ticket: Ticket) -> list[ShardId]:
        """Returns those that the ticket is too old for."""
        refused = []
        with self._blaming, self._changing():
            for shard in shards:
                if not self._fence.delete(shard_name(shard), ticket):
                    refused.append(shard)
                elif (size := self._size(_path(shard))) is not None:
                    self._files.remove(_path(shard))
                    self._shard_count -= 1
                    self._stored_bytes -= size
        return refused

    def claim(self, shard: ShardId) -> None:
        """No order that was given before now deletes this shard."""
        with self._lock:
            self._fence.claim(shard_name(shard))

    def missing(self, shards: Iterable[ShardId]) -> list[ShardId]:
        self.check()
        with self._blaming:
            return [shard for shard in shards if self._size(_path(shard)) is None]

    def inventory(self) -> Iterator[ShardId]:
        """Whoever asks may come to count on any of them, so no earlier order deletes one."""
        self.check()
        with self._lock:
            self._fence.claim()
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
                before, after = self._last_seen, self._fingerprint()
                # Only the folder's time is the block's own doing.
                self._last_seen = after if before and after and before[1:] == after[1:] else None
        self._files.sync_folder(_SHARDS)

    def _fingerprint(self) -> tuple[int, ...] | None:
        """Changes when a shard comes or goes, the label is touched, or a file of the journal is replaced."""
        folder, label, inbox, *halves = map(
            self._files.status, (_SHARDS, _LABEL, incoming.FOLDER, *journal.NAMES)
        )
        if not (folder and label and inbox):
            return None
        inodes = (half.inode if half else 0 for half in halves)
        return folder.changed_ns, folder.inode, label.changed_ns, self._journal.surprises, *inodes

    def _stale(self, name: str) -> PeerFault:
        return _fault(self.node, Fault.STALE, f"the order to write shard {name} is out of date")

    def _claim_folder(self) -> None:
        if not self._files.claim():
            raise RackmsrError(f"another server is using the data folder {self._files.location}")

    def _format(self) -> None:
        label = self._read_label()
        if problem := identity.mix_up(label or self._label_from_shards(), self._label):
            raise peer_failed(self.node, f"{self.node}: its data folder {problem}")
        with suppress(OSError):  # Without a label, the journal too may show the folder to be another's.
            self._journal.load(create=False)
        self._files.make_folder(_SHARDS)
        self._files.make_folder(incoming.FOLDER)
        if label is None:
            self._write_label()
        self._files.sync_folder("")
        try:
            self._complete_journal()
        except OSError as error:
            log.warning("%s has no usable journal: %s", self._files.location, error.strerror)

    def _complete_journal(self) -> None:
        """Also upgrades from format 1. A disk that is too full or sick for this still serves its shards."""
        if not self._journal.is_complete:
            self._files.remove(_OLD_RESERVE)
            # The label first: a release that knows no journal must refuse a folder that has one.
            if self._read_label() != self._label:
                self._write_label()
            self._journal.load(create=True)

    def _write_label(self) -> None:
        log.info("labelling %s", self._files.location)
        with closing(self._inbox.begin(_LABEL)) as file:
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

    def _room(self, space: Space) -> tuple[int, int]:
        """Bytes free for shards, and the capacity."""
        free, total, _ = space
        free -= min(_HEADROOM_BYTES, int(total * _HEADROOM_SHARE))
        if self._capacity_bytes:
            return max(0, min(free, self._capacity_bytes - self._stored_bytes)), self._capacity_bytes
        return max(0, free), total


def _fault(node: str, kind: Fault.Kind, message: str, shard: ShardId | None = None) -> PeerFault:
    return PeerFault(Fault(kind=kind, peer=node, shard=shard, message=f"{node}: {message}"))


def _path(shard: ShardId) -> str:
    return f"{_SHARDS}/{shard_name(shard)}"
