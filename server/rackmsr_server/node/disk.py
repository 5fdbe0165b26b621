"""A node's data folder. Only this module and those named here create, rename or remove its files.

    node.json                 see `premises`
    shards/SEGMENT.INDEX      whole, durable shards
    incoming/                 see `incoming`
    journal.0, journal.1      see `journal`

Every method blocks, and may be called from any thread.
"""

import errno
import itertools
import logging
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress

from rackmsr_proto import checksums
from rackmsr_proto.disks import DiskState, fault, unusable
from rackmsr_proto.errors import InvalidArgument, PeerFault
from rackmsr_proto.frames import Buffer
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.node_pb2 import TrimOrder, Undeleted
from rackmsr_proto.v1.peer_pb2 import DiskReport, Fault, PingReply, ShardId, Ticket
from rackmsr_server.node import identity, incoming, journal, shard_file
from rackmsr_server.node.fence import Fence
from rackmsr_server.node.files import EXHAUSTED, FULL, Advice, Files, Space
from rackmsr_server.node.incoming import Incoming
from rackmsr_server.node.journal_file import Foreign, Frame
from rackmsr_server.node.premises import LABEL, Premises
from rackmsr_server.node.shard_file import Damaged, ShardReader

log = logging.getLogger(__name__)

_SHARDS = "shards"
_PROBE = f"{_SHARDS}/probe"
# Format 1 kept room for deletions in this file.
_OLD_RESERVE = "reserve"
_SHARD_NAME = re.compile(r"([0-9a-f]{32})\.(0|[1-9][0-9]{0,2})")
# New data stops short of the end of the file system by the smaller of these. That leaves room for the
# deletions and the packs by which space comes back.
_HEADROOM_BYTES = 16 << 20
_HEADROOM_SHARE = 0.02
# A folder with more shards than this is counted a step at a time, while the node serves.
_COUNTED_AT_ONCE = 2000


def shard_name(shard: ShardId) -> str:
    if len(shard.segment_id) != 16 or shard.index > 255:
        raise InvalidArgument("a shard is named by a segment id of 16 bytes and an index under 256")
    return f"{shard.segment_id.hex()}.{shard.index}"


class Disk:
    def __init__(
        self, files: Files, randomness: Randomness, node: str, cluster_id: str, capacity_bytes: int = 0
    ) -> None:
        self.node = node
        self.is_ejected = False
        self._files = files
        self._randomness = randomness
        self._label = identity.Label(cluster_id, node)
        self._capacity_bytes = capacity_bytes
        self._journal = journal.Journal(files, randomness, cluster_id)
        self._inbox = incoming.Inbox(files, randomness)
        self._premises = Premises(files, self._inbox, self._label)
        self._fence = Fence(randomness.randrange(1 << 63) + 1)
        # Guards the counts, the fence and `_last_seen`, and so every change to the shards folder.
        self._lock = threading.RLock()
        self._last_seen: tuple[int, ...] | None = None
        self._incarnation = ""
        # The paths that it has removed since its last fingerprint, and how many somebody else ever has.
        self._removed: set[str] = set()
        self._taken = 0
        self._shard_count = self._stored_bytes = 0
        self._uncounted: Iterator[ShardId] | None = None
        # One failed write may be one bad file. Only `probe` finds that the disk refuses writes, and why.
        self._write_has_failed, self._refusal = False, ""
        # A folder that cannot be used is reported to whoever calls, and may be put right while the node runs.
        try:
            self.check()
            self._inbox.sweep()
        except PeerFault as error:
            log.error("%s", error)

    @property
    def is_doubted(self) -> bool:
        """Whether a `probe` is wanted at once."""
        is_sound = self._journal.is_complete and not (self._write_has_failed or self._refusal)
        return not (is_sound or self.has_changed)

    @property
    def has_changed(self) -> bool:
        """Whether it has seen its folder change, and not yet taken that in."""
        return self._last_seen is None

    @property
    def is_counting(self) -> bool:
        return self._uncounted is not None

    def ticket(self) -> Ticket:
        """Does not block."""
        return self._fence.ticket()

    def check(self) -> None:
        """Notice what happened behind the node's back: format an emptied folder, refuse another's."""
        with self._lock, self._reading():
            self._require_inserted()
            if self._last_seen is None or self._last_seen != self._fingerprint():
                self._last_seen = self._uncounted = None
                self._inbox.has_litter = True
                self._premises.claim()
                self._format()
                seen = self._fingerprint()
                self._shard_count, self._stored_bytes, self._uncounted = 0, 0, self._entries()
                self._count()
                self._incarnation, self._last_seen = self._randomness.randbytes(8).hex(), seen

    def count_more(self) -> None:
        """A shard that comes or goes between two steps may be counted wrongly, until the next count."""
        with self._lock:
            try:
                self._count()
            except OSError:
                self._last_seen = self._uncounted = None

    def probe(self) -> None:
        """Try a write. If one has failed, that takes every step of a shard's, and of the journal's."""
        self.check()
        is_thorough, self._write_has_failed = self.is_doubted, False
        try:
            is_thorough |= self._size(_PROBE) is not None  # Left by one that broke off.
            with suppress(FileNotFoundError), closing(self._inbox.begin("probe")) as file:
                file.write(b"probe")
                file.sync()
                if is_thorough:
                    with self._changing():
                        file.move_to(_PROBE)
                        self._remove(_PROBE)
                    self._files.sync_folder("")
                    self._journal.probe()
            refusal = ""
        except OSError as error:
            if error.errno in EXHAUSTED:
                return  # That says nothing of the disk.
            refusal = "" if error.errno in FULL else error.strerror or "no reason given"
        if refusal != self._refusal:
            log.warning("the disk %s", f"refuses writes: {refusal}" if refusal else "takes writes again")
        self._refusal = refusal
        self._inbox.sweep()
        with self._lock, suppress(OSError, Foreign):  # The journal's report says why.
            if not (refusal or self.is_ejected):
                self._complete_journal()

    def eject(self) -> None:
        """Set `is_ejected` first. What is being read or written keeps its file open a moment longer."""
        with self._lock, suppress(OSError):
            self._last_seen = self._uncounted = None
            self._files.release()
            self._journal.close()

    def accept(self) -> None:
        """After an eject, a disk that was not mounted again is refused once, in case that is a slip."""
        with self._lock, self._reading():
            if not self.is_ejected:
                self._files.remember_mount("")
            self.is_ejected, self._last_seen, self._refusal = False, None, ""
        self.check()

    def report(self) -> PingReply:
        self.check()
        with self._reading():
            space = self._files.space()
        free, capacity = self._room(space)
        disk = _judge(space, free, self._refusal)
        within_capacity = max(0, capacity - self._stored_bytes - self._journal.used_bytes)
        kept = self._journal.report(min(free, within_capacity), space.free_bytes)
        if disk.state == DiskState.READ_ONLY:
            kept.free_bytes = kept.reserve_bytes = 0
        return PingReply(
            incarnation=self._incarnation,
            shards=max(0, self._shard_count),
            stored_bytes=max(0, self._stored_bytes),
            free_bytes=free if space.has_inodes else 0,
            capacity_bytes=capacity,
            ticket=self._fence.ticket(),
            journal=kept,
            disk=disk,
        )

    def record(self, entries: Sequence[Frame]) -> PingReply:
        """Add to the journal. The entries are durable in the incarnation that the reply names."""
        self.check()
        incarnation = self._incarnation
        with self._writing():
            self._journal.append(entries)
        if (report := self.report()).incarnation != incarnation:
            raise fault(self.node, Fault.STALE, "its data folder changed during a write to the journal")
        return report

    def trim(self, order: TrimOrder) -> PingReply:
        self.check()
        if order.incarnation != self._incarnation:
            raise fault(self.node, Fault.STALE, "its journal has to be read again before it is trimmed")
        with self._writing():
            self._journal.trim(order.packed, order.voided)
        return self.report()

    def read_journal(self) -> Iterator[tuple[PingReply, bytes]]:
        """The state of the disk, first with no entry and then with each that is sound."""
        self.check()
        incarnation = self._incarnation
        with self._reading():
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
        with self._writing():
            file = self._inbox.begin(name)
        file.shard, file.ticket, file.frees_space = shard, ticket, frees_space
        return file

    def append(self, file: Incoming, piece: Buffer, width: int) -> None:
        with self._writing():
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
        with self._writing():
            file.write(shard_file.trailer(bytes(file.table), descriptor, shard.index))

    def publish(self, files: Sequence[Incoming]) -> None:
        """Make sealed files durable and visible."""
        if not files:
            return
        with self._writing():
            # Contents first: after a power cut, a name must never lead to a partial file.
            for file in files if len(files) > 1 else ():
                file.start_writing_out()
            for file in files:
                file.sync()
            with self._changing():
                for file in files:
                    if not self._fence.may_finish(file.name, file.ticket):
                        raise self._stale(file.name)
                    self._fence.claim(file.name)
                    target = f"{_SHARDS}/{file.name}"
                    replaced = self._size(target)
                    with self._writing(file.shard):
                        file.move_to(target)
                    self._shard_count += replaced is None
                    self._stored_bytes += file.size - (replaced or 0)

    def delete(self, shards: Iterable[ShardId], ticket: Ticket) -> Undeleted:
        left = Undeleted()
        with self._writing(), self._changing():
            for shard in shards:
                if not self._fence.delete(shard_name(shard), ticket):
                    left.shards.append(shard)
                    continue
                try:
                    size = self._size(_path(shard))
                    self._remove(_path(shard))
                except OSError as error:
                    self._write_has_failed = True
                    left.shards.append(shard)
                    left.failures, left.reason = left.failures + 1, f"{_path(shard)}: {error.strerror}"
                else:
                    self._shard_count -= size is not None
                    self._stored_bytes -= size or 0
        return left

    def claim(self, shard: ShardId) -> None:
        """No order that was given before now deletes this shard."""
        with self._lock:
            self._fence.claim(shard_name(shard))

    def missing(self, shards: Iterable[ShardId]) -> list[ShardId]:
        """A file that cannot even be looked at is as good as missing."""
        self.check()
        with self._reading():
            return [shard for shard in shards if self._size(_path(shard)) is None]

    def inventory(self) -> Iterator[ShardId]:
        """Whoever asks may come to count on any of them, so no earlier order deletes one."""
        self.check()
        with self._lock:
            self._fence.claim()
        with self._reading():
            yield from self._entries()

    @contextmanager
    def open(self, shard: ShardId, advice: Advice | None = None) -> Iterator[ShardReader]:
        """Damage found in the block becomes a fault that names the shard."""
        self._require_inserted()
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
            raise fault(self.node, Fault.SHARD_MISSING, f"shard {name} is missing", shard) from None
        except Damaged as error:
            raise fault(self.node, Fault.SHARD_CORRUPT, f"shard {name} {error}", shard) from None
        except OSError as error:
            self.check()  # If the whole disk is gone, no shard is blamed for it.
            kind = Fault.PEER_FAILED if error.errno in EXHAUSTED else Fault.SHARD_CORRUPT
            raise fault(self.node, kind, f"shard {name} cannot be read: {error.strerror}", shard) from None
        finally:
            if file:
                with suppress(OSError):
                    file.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """An error in the block is the whole disk's."""
        try:
            yield
        except OSError as error:
            raise unusable(self.node, DiskState.FAILED, f"the disk failed: {error.strerror}") from None
        except Foreign:
            problem = "its data folder has a journal of another cluster, or of a newer rackmsr"
            raise unusable(self.node, DiskState.FOREIGN, problem) from None

    @contextmanager
    def _writing(self, shard: ShardId | None = None) -> Iterator[None]:
        """An error in the block is that write's alone."""
        with self._reading():
            try:
                yield
            except OSError as error:
                if error.errno in FULL:
                    raise fault(self.node, Fault.DISK_FULL, "the disk is full") from None
                self._write_has_failed = True
                what = f"shard {shard_name(shard)}" if shard else "a write"
                problem = f"the disk refuses {what}: {error.strerror}"
                raise fault(self.node, Fault.WRITE_FAILED, problem, shard) from None

    def _require_inserted(self) -> None:
        if self.is_ejected:
            problem = f"its disk is ejected. Run `rackmsr node replace {self.node}` once one is mounted"
            raise unusable(self.node, DiskState.EJECTED, problem)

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

    def _remove(self, path: str) -> None:
        self._files.remove(path)
        self._removed.add(path)

    def _fingerprint(self) -> tuple[int, ...] | None:
        """Changes when a shard comes or goes, the label is touched, or a file of the journal is replaced."""
        # The folder's time cannot show a shard that goes while the node is changing the folder itself.
        self._taken += sum(
            f"{_SHARDS}/{name}" not in self._removed for name in self._files.departures(_SHARDS)
        )
        self._removed.clear()
        folder, label, inbox, *halves = map(
            self._files.status, (_SHARDS, LABEL, incoming.FOLDER, *journal.NAMES)
        )
        if not (folder and label and inbox):
            return None
        inodes = (half.inode if half else 0 for half in halves)
        return (
            folder.changed_ns,
            folder.inode,
            label.changed_ns,
            self._taken,
            self._journal.surprises,
            *inodes,
        )

    def _stale(self, name: str) -> PeerFault:
        return fault(self.node, Fault.STALE, f"the order to write shard {name} is out of date")

    def _format(self) -> None:
        label = self._premises.identify(map(_path, self._entries() if self._files.status(_SHARDS) else ()))
        with suppress(OSError):  # Without a label, the journal too may show the folder to be another's.
            self._journal.load(create=False)
        for folder in (_SHARDS, incoming.FOLDER):
            if not self._files.status(folder):
                self._files.make_folder(folder)
        if label is None:
            self._premises.write_label()
        try:
            self._files.sync_folder("")
        except OSError as error:
            self._refusal = error.strerror or "no reason given"
            return
        try:
            self._complete_journal()
        except OSError as error:
            log.warning("%s has no usable journal: %s", self._files.location, error.strerror)

    def _complete_journal(self) -> None:
        """Also upgrades from format 1. A disk that is too full or sick for this still serves its shards."""
        if not self._journal.is_complete:
            self._files.remove(_OLD_RESERVE)
            # The label first: a release that knows no journal must refuse a folder that has one.
            if self._premises.read_label() != self._label:
                self._premises.write_label()
            self._journal.load(create=True)

    def _count(self) -> None:
        step = list(itertools.islice(self._uncounted or (), _COUNTED_AT_ONCE))
        self._shard_count += len(step)
        self._stored_bytes += sum(self._size(_path(shard)) or 0 for shard in step)
        if len(step) < _COUNTED_AT_ONCE and self._uncounted:
            self._uncounted = None
            log.info("%s holds %d shards", self._files.location, self._shard_count)

    def _entries(self) -> Iterator[ShardId]:
        for name in self._files.names(_SHARDS):
            if (match := _SHARD_NAME.fullmatch(name)) and int(match[2]) < 256:
                yield ShardId(segment_id=bytes.fromhex(match[1]), index=int(match[2]))

    def _size(self, path: str) -> int | None:
        try:
            status = self._files.status(path)
        except OSError as error:
            if error.errno in EXHAUSTED:
                raise
            return None
        return status.size if status else None

    def _room(self, space: Space) -> tuple[int, int]:
        """Bytes free for shards, and the capacity."""
        free, total = space.free_bytes, space.total_bytes
        free -= min(_HEADROOM_BYTES, int(total * _HEADROOM_SHARE))
        if self._capacity_bytes:
            return max(0, min(free, self._capacity_bytes - self._stored_bytes)), self._capacity_bytes
        return max(0, free), total


def _judge(space: Space, free_bytes: int, refusal: str) -> DiskReport:
    if refusal or not space.is_writable:
        return DiskReport(state=DiskState.READ_ONLY, reason=refusal or "Read-only file system")
    if not space.has_inodes:
        return DiskReport(state=DiskState.NO_INODES)
    return DiskReport(state=DiskState.SOUND if free_bytes else DiskState.NO_SPACE)


def _path(shard: ShardId) -> str:
    return f"{_SHARDS}/{shard_name(shard)}"
