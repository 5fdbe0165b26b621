"""A file system in memory that knows what was synced, and so what a power cut may take."""

import copy
import errno
import itertools
import os

from rackmsr_server.node.files import Space, Status
from tests.simulator.world.scheduler import Dead, Tripwire

_TOTAL_BYTES = 1 << 30
_BLOCK_BYTES = 4096
_SECTOR_BYTES = 128
_WRITES = ("create", "edit", "write", "rename", "remove", "make_folder")


class Inode:
    """A file; or with `entries`, a folder."""

    def __init__(self, number, *, folder=False):
        self.number = self.changed = number
        self.data = self.synced = b""
        self.entries = {} if folder else None
        self.synced_entries = {}


class Disk:
    def __init__(self, name):
        self.name = name
        self.operations = Tripwire()
        self.hangs = self.read_only = 0
        # Seconds that each job waits for it.
        self.delays = []
        # While it is not mounted, the folder on the file system below. The node's note of it is elsewhere.
        self.below = None
        self.remembered_mount = ""
        # While set, something else has taken all the room beyond these.
        self.byte_limit = self.inode_limit = None
        # Functions of an operation's name and path. They may raise OSError.
        self.hazards = []
        self.on_remove = lambda path: None
        self._ticks = itertools.count(1)
        self.root = self.new_inode(folder=True)

    def new_inode(self, *, folder=False):
        return Inode(next(self._ticks), folder=folder)

    def touch(self, inode):
        inode.changed = next(self._ticks)

    @property
    def visible(self):
        return self.below or self.root

    def files(self, folder):
        """By name."""
        found = self.root.entries.get(folder)
        return found.entries if found else {}

    def inodes(self):
        for inode in self.root.entries.values():
            yield inode
            yield from (inode.entries or {}).values()

    def used_bytes(self):
        return sum(_rounded(len(inode.data)) for inode in self.inodes())

    def free_bytes(self):
        # Without a limit the files are too few to matter, and adding them up is slow.
        return _TOTAL_BYTES if self.byte_limit is None else max(0, self.byte_limit - self.used_bytes())

    def has_inodes(self):
        return self.inode_limit is None or len(list(self.inodes())) < self.inode_limit

    def wipe(self):
        self.root.entries, self.root.synced_entries = {}, {}
        self.touch(self.root)

    def copy(self):
        return copy.deepcopy(self.root)

    def lose_power(self, rng):
        """Each name and each change to a file that was not synced is lost, kept, or torn."""
        kept_share = rng.choice([0.0, 0.5, 1.0])

        def settle(inode):
            if inode.entries is None:
                if inode.data != inode.synced and rng.random() >= kept_share:
                    inode.data = _torn(inode.synced, inode.data, rng)
                inode.synced = inode.data
                return
            entries = {}
            for name in inode.synced_entries | inode.entries:
                if found := (inode.entries if rng.random() < kept_share else inode.synced_entries).get(name):
                    entries[name] = found
                    settle(found)
            inode.entries, inode.synced_entries = entries, dict(entries)

        settle(self.root)


class Mount:
    """The product's `Files`, for one process. Once that is dead, nothing that it does has any effect."""

    def __init__(self, disk, process):
        self.location = disk.name
        self.disk = disk
        self._process = process

    def enter(self, operation, path):
        if self._process.alive and self.disk.operations.armed and operation not in ("status", "space"):
            self.disk.operations.touch()
        if not self._process.alive:
            raise Dead
        if self.disk.read_only and operation in _WRITES:
            raise _error(errno.EROFS)
        for hazard in self.disk.hazards:
            hazard(operation, path)

    def claim(self):
        return True

    def release(self):
        pass

    def mount_point(self):
        return "/" if self.disk.below else "/disk"

    def recall_mount(self):
        return self.disk.remembered_mount

    def remember_mount(self, mount_point):
        if self._process.alive:
            self.disk.remembered_mount = mount_point

    def space(self):
        self.enter("space", "")
        return Space(self.disk.free_bytes(), _TOTAL_BYTES, self.disk.has_inodes(), not self.disk.read_only)

    def status(self, path):
        self.enter("status", path)
        folder, _, name = path.rpartition("/")
        parent = self.disk.visible.entries.get(folder) if folder else self.disk.visible
        inode = parent and parent.entries.get(name)
        return inode and Status(len(inode.data), inode.number, inode.changed)

    def names(self, folder):
        self.enter("names", folder)
        return iter(sorted(self._find(folder).entries))

    def departures(self, folder):
        return []  # As on a system that does not tell. No fault strikes between two calls of one job.

    def open(self, path):
        self.enter("open", path)
        return _File(self, self._find(path), path)

    def create(self, path):
        self.enter("create", path)
        folder, name = self._place(path)
        if name in folder.entries:
            raise _error(errno.EEXIST)
        return _File(self, self._add(folder, name, self.disk.new_inode()), path)

    def edit(self, path):
        self.enter("edit", path)
        folder, name = self._place(path)
        return _File(self, folder.entries.get(name) or self._add(folder, name, self.disk.new_inode()), path)

    def rename(self, source, target):
        self.enter("rename", target)
        inode, (old, old_name), (new, new_name) = self._find(source), self._place(source), self._place(target)
        del old.entries[old_name]
        new.entries[new_name] = inode
        for changed in (old, new, inode):
            self.disk.touch(changed)

    def remove(self, path):
        self.enter("remove", path)
        folder, _, name = path.rpartition("/")
        parent = self.disk.visible.entries.get(folder) if folder else self.disk.visible
        if parent and parent.entries.pop(name, None):
            self.disk.touch(parent)
            self.disk.on_remove(path)

    def make_folder(self, path):
        self.enter("make_folder", path)
        if path not in self.disk.visible.entries:
            self._add(self.disk.visible, path, self.disk.new_inode(folder=True))

    def sync_folder(self, path):
        self.enter("sync_folder", path)
        folder = self._find(path)
        folder.synced_entries = dict(folder.entries)

    def _add(self, folder, name, inode):
        if not self.disk.has_inodes():
            raise _error(errno.ENOSPC)
        folder.entries[name] = inode
        self.disk.touch(folder)
        return inode

    def _place(self, path):
        folder, _, name = path.rpartition("/")
        return self._find(folder), name

    def _find(self, path):
        inode = self.disk.visible
        for name in path.split("/") if path else ():
            if (inode := inode.entries.get(name)) is None:
                raise _error(errno.ENOENT)
        return inode


class _File:
    def __init__(self, mount, inode, path):
        self._mount = mount
        self._inode = inode
        self._path = path

    def size(self):
        return len(self._inode.data)

    def read(self, offset, length):
        self._mount.enter("read", self._path)
        return self._inode.data[offset : offset + length]

    def gather(self, extents, target):
        data = b"".join(self.read(*extent) for extent in extents)
        target[: len(data)] = data
        return len(data)

    def start_sync(self):
        pass

    def advise(self, advice, offset=0, length=0):
        pass

    def append(self, data):
        self.write(len(self._inode.data), data)

    def write(self, offset, data):
        self._mount.enter("write", self._path)
        old = self._inode.data
        room = _rounded(len(old)) + self._mount.disk.free_bytes() - offset
        written = bytes(data[: max(0, room)])
        self._inode.data = (
            old[:offset].ljust(offset if written else 0, b"\0") + written + old[offset + len(written) :]
        )
        if len(written) < len(data):
            raise _error(errno.ENOSPC)

    def truncate(self, size):
        self._mount.enter("write", self._path)
        self._inode.data = self._inode.data[:size]

    def sync(self):
        self._mount.enter("sync", self._path)
        self._inode.synced = self._inode.data

    sync_data = sync

    def close(self):
        pass


def _torn(old, new, rng):
    """It has either length, and each sector is as it was or as it was to be."""
    size, share = len(rng.choice([old, new])), rng.choice([0.0, 0.5, 0.9])
    starts = range(0, size, _SECTOR_BYTES)
    sectors = ((new if rng.random() < share else old)[start : start + _SECTOR_BYTES] for start in starts)
    return b"".join(sector.ljust(_SECTOR_BYTES, b"\0") for sector in sectors)[:size]


def _rounded(size):
    return -(-size // _BLOCK_BYTES) * _BLOCK_BYTES


def _error(number):
    return OSError(number, os.strerror(number))
