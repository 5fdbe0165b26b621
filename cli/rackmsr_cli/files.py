"""Moves files and folder trees in and out of the store. A key is never trusted as a path."""

import io
import os
import stat
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeVar, cast

from rackmsr import Client, InvalidArgument, ObjectInfo, RackmsrError, Unauthenticated, Unreachable
from rackmsr._files import replacing
from rackmsr_cli.progress import Advance

if TYPE_CHECKING:
    from concurrent.futures import Future

T = TypeVar("T")

_AT_ONCE = 4


@dataclass
class Outcome:
    objects: int = 0
    bytes: int = 0
    # A path or key, and why it was left out.
    failures: list[tuple[str, str]] = field(default_factory=list)


class Counting:
    """A binary file that reports how far it has been read, also when a failover winds it back."""

    def __init__(self, file: IO[bytes], advance: Advance) -> None:
        self._file, self._advance = file, advance

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self._advance(len(data))
        return data

    def seek(self, offset: int) -> int:
        self._advance(offset - self._file.tell())
        return self._file.seek(offset, io.SEEK_SET)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)


def upload(client: Client, file: IO[bytes], key: str, advance: Advance, content_type: str = "") -> ObjectInfo:
    return client.put(key, cast(IO[bytes], Counting(file, advance)), content_type=content_type)


def save(chunks: Iterable[memoryview], target: Path | IO[bytes], advance: Advance) -> None:
    """A path is replaced only once every byte has come."""
    if isinstance(target, Path):
        with replacing(target) as file:
            save(chunks, file, advance)
        return
    for chunk in chunks:
        target.write(chunk)
        advance(len(chunk))


def as_folder(prefix: str) -> str:
    """So that "photos" means photos/…, and not also photos-old/…."""
    return prefix if not prefix or prefix.endswith("/") else f"{prefix}/"


def put_tree(client: Client, root: Path, prefix: str, advance: Advance) -> Outcome:
    outcome = Outcome()

    def paths() -> Iterator[Path]:
        def unreadable(error: OSError) -> None:
            outcome.failures.append((str(error.filename), str(error.strerror)))

        for folder, folders, names in os.walk(root, onerror=unreadable):
            folders.sort()
            links = [name for name in folders if Path(folder, name).is_symlink()]
            yield from (Path(folder, name) for name in sorted(names + links))

    def put(path: Path) -> int:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InvalidArgument("it is neither a file nor a link to one")
        with path.open("rb") as file:
            return upload(client, file, as_folder(prefix) + path.relative_to(root).as_posix(), advance).size

    return _each(paths(), put, outcome)


def get_tree(client: Client, prefix: str, root: Path, advance: Advance) -> Outcome:
    prefix = as_folder(prefix)

    def get(key: str) -> int:
        *folders, name = key.removeprefix(prefix).split("/")
        if {"", ".", ".."} & set(folders) or name in (".", ".."):
            raise InvalidArgument("it is no plain path inside the folder; get it by its key")
        with client.read(key) as reader:
            if not name and reader.length:
                raise InvalidArgument("it ends with a slash but holds data; get it by its key")
            path = _make_folders(root, folders) / name
            if name:
                if path.is_symlink() or (path.exists() and not path.is_file()):
                    raise InvalidArgument(f"{path} is in the way, and is not a plain file")
                save(reader, path, advance)
            return reader.length

    return _each((info.key for info in client.list(prefix)), get, Outcome())


def delete_tree(client: Client, prefix: str) -> Outcome:
    def delete(key: str) -> int:
        client.delete(key)
        return 0

    return _each((info.key for info in client.list(as_folder(prefix))), delete, Outcome())


def _make_folders(root: Path, names: list[str]) -> Path:
    root.mkdir(parents=True, exist_ok=True)
    for name in names:
        root /= name
        if root.is_symlink() or (root.exists() and not root.is_dir()):
            raise InvalidArgument(f"{root} is in the way, and is not a plain folder")
        root.mkdir(exist_ok=True)
    return root


def _each(items: Iterable[T], action: Callable[[T], int], outcome: Outcome) -> Outcome:
    """Act on a few at a time. One that fails does not stop the rest, unless the cluster itself is gone."""
    from concurrent.futures import ThreadPoolExecutor

    def collect(item: T, future: "Future[int]") -> None:
        try:
            outcome.bytes += future.result()
            outcome.objects += 1
        except (Unreachable, Unauthenticated):
            raise
        except (RackmsrError, OSError) as error:
            outcome.failures.append((str(item), getattr(error, "strerror", None) or str(error)))

    running: deque[tuple[T, Future[int]]] = deque()
    pool = ThreadPoolExecutor(_AT_ONCE)
    try:
        for item in items:
            if len(running) >= _AT_ONCE:
                collect(*running.popleft())
            running.append((item, pool.submit(action, item)))
        while running:
            collect(*running.popleft())
    finally:
        # After Ctrl-C it is the closing of the client that ends the transfers still under way.
        pool.shutdown(wait=False, cancel_futures=True)
    return outcome
