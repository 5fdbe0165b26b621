"""The only way in which a node reaches its file system. `local_files` is the real one.

Paths are relative to the data folder, which is "". Every method blocks, and a failure is an OSError.
Nothing is sure to outlast a power cut until it is synced: a file's bytes by `sync`, its name by
`sync_folder`.
"""

import errno
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol, cast

from rackmsr_proto.frames import Buffer

# The errors that mean "no room".
FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Those that speak of this process, and not of the file.
EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
# As for posix_fadvise.
Advice = Literal["RANDOM", "WILLNEED", "DONTNEED"]


class Status(NamedTuple):
    size: int
    inode: int
    # Of the last change to the file, or to a folder's list of names.
    changed_ns: int


class Space(NamedTuple):
    free_bytes: int
    total_bytes: int
    has_inodes: bool
    is_writable: bool = True


class File(Protocol):
    def size(self) -> int: ...

    def read(self, offset: int, length: int) -> bytes:
        """Fewer bytes only at the end of the file."""

    def gather(self, extents: Sequence[tuple[int, int]], target: memoryview) -> int:
        """Read each (offset, length) into the next bytes of `target`. Returns how many there were."""

    def advise(self, advice: Advice, offset: int = 0, length: int = 0) -> None: ...

    def append(self, data: Buffer) -> None: ...

    def write(self, offset: int, data: Buffer) -> None: ...

    def truncate(self, size: int) -> None: ...

    def start_sync(self) -> None:
        """Set the disk going on what has been written, and neither wait nor fail. It promises nothing."""

    def sync(self) -> None: ...

    def sync_data(self) -> None:
        """As `sync`, but perhaps without the file's times."""

    def close(self) -> None: ...


class Files(Protocol):
    # The data folder, for messages.
    location: str

    def claim(self) -> bool:
        """Make the data folder if there is none, and lock it. False if another process has it."""

    def release(self) -> None:
        """Undo `claim`."""

    def mount_point(self) -> str:
        """Of the file system that the data folder is on, or would be made on."""

    def recall_mount(self) -> str:
        """What was last given to `remember_mount`, if that is of any use. It is not kept on this disk."""

    def remember_mount(self, mount_point: str) -> None: ...

    def space(self) -> Space: ...

    def status(self, path: str) -> Status | None:
        """None if there is no such file."""

    def names(self, folder: str) -> Iterator[str]: ...

    def departures(self, folder: str) -> list[str]:
        """The names that have left it since the last call, as far as the system tells. "" is any number."""

    def open(self, path: str) -> File:
        """To read."""

    def create(self, path: str) -> File:
        """A new file, to write."""

    def edit(self, path: str) -> File:
        """To read and write. It is made if there is none."""

    def rename(self, source: str, target: str) -> None: ...

    def remove(self, path: str) -> None:
        """One that is not there is no error."""

    def make_folder(self, path: str) -> None:
        """One that is there is no error."""

    def sync_folder(self, path: str) -> None: ...


# Given a method's name, the method and its arguments, it makes the call.
Interceptor = Callable[..., Any]


def intercepted(files: Files, interceptor: Interceptor) -> Files:
    """The same files, with every call to them, and to a file of theirs, made by `interceptor`."""
    return cast(Files, _Intercepted(files, interceptor))


class _Intercepted:
    def __init__(self, target: Files, interceptor: Interceptor) -> None:
        self._target = target
        self._interceptor = interceptor

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._target, name)
        if name in ("open", "create", "edit"):
            found = partial(_open, self._interceptor, name, found)
        elif callable(found):
            found = partial(self._interceptor, name, found)
        setattr(self, name, found)  # The next call does not come here.
        return found

    def names(self, folder: str) -> Iterator[str]:
        found = self._interceptor("names", self._target.names, folder)
        while (name := self._interceptor("names", next, found, None)) is not None:
            yield name


def _open(
    interceptor: Interceptor, name: str, method: Callable[[str], File], path: str
) -> "_InterceptedFile":
    return _InterceptedFile(interceptor(name, method, path), interceptor)


def _relayed(name: str) -> Callable[..., Any]:
    def method(self: "_InterceptedFile", *arguments: Any) -> Any:
        return self.interceptor(name, getattr(self.file, name), *arguments)

    return method


class _InterceptedFile:
    """Its methods are made once: a file lives for a few calls, too few to pay for making its own."""

    __slots__ = ("file", "interceptor")

    def __init__(self, file: File, interceptor: Interceptor) -> None:
        self.file = file
        self.interceptor = interceptor


for _name in vars(File):
    if not _name.startswith("_"):
        setattr(_InterceptedFile, _name, _relayed(_name))
