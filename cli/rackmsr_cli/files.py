"""Moves files and folder trees in and out of the store. A key is never trusted as a path."""

# The paths of many small files are text, since pathlib would take longer than their puts.
# ruff: noqa: PTH116, PTH118, PTH123

import os
import stat
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeVar, cast

from rackmsr import Client, InvalidArgument, ObjectInfo, RackmsrError, Unauthenticated, Unreachable
from rackmsr._files import replacing, watched
from rackmsr_cli.progress import Advance
from rackmsr_proto.limits import BUNDLE_BYTES, SMALL_OBJECT_BYTES

if TYPE_CHECKING:
    from concurrent.futures import Future

T = TypeVar("T")
# By the name of each thing in a bundle, the bytes moved for it, or why it was left out.
Results = dict[str, int | Exception]

_AT_ONCE = 4
_BUNDLE_KEYS = 500


@dataclass
class Outcome:
    objects: int = 0
    bytes: int = 0
    # A path or key, and why it was left out.
    failures: list[tuple[str, str]] = field(default_factory=list)

    def add(self, name: str, result: int | Exception) -> None:
        """One that has failed does not stop the rest, unless the cluster itself is gone."""
        if isinstance(result, Unreachable | Unauthenticated):
            raise result
        if isinstance(result, Exception):
            self.failures.append((name, getattr(result, "strerror", None) or str(result)))
        else:
            self.objects += 1
            self.bytes += result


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
        return self._file.seek(offset)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)


def upload(client: Client, file: IO[bytes], key: str, advance: Advance, content_type: str = "") -> ObjectInfo:
    return client.put(key, cast(IO[bytes], Counting(watched(file), advance)), content_type=content_type)


def save(chunks: Iterable[bytes | memoryview], target: Path | IO[bytes], advance: Advance) -> None:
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

    def paths() -> Iterator[tuple[str, str]]:
        """With their keys."""

        def unreadable(error: OSError) -> None:
            outcome.failures.append((str(error.filename), str(error.strerror)))

        for folder, folders, names in os.walk(root, onerror=unreadable):
            folders.sort()
            links = [name for name in folders if Path(folder, name).is_symlink()]
            start = as_folder(prefix) + "".join(f"{part}/" for part in Path(folder).relative_to(root).parts)
            yield from ((os.path.join(folder, name), start + name) for name in sorted(names + links))

    def sized() -> Iterator[tuple[tuple[str, str], int]]:
        for path, key in paths():
            try:
                if not stat.S_ISREG((found := os.stat(path)).st_mode):
                    raise InvalidArgument("it is neither a file nor a link to one")
                yield (path, key), found.st_size
            except (InvalidArgument, OSError) as error:
                outcome.add(path, error)

    def put(bundle: list[tuple[str, str]]) -> Results:
        results: Results = {}

        def contents() -> Iterator[tuple[str, bytes]]:
            for path, key in bundle:
                try:
                    with open(path, "rb") as file:
                        source = watched(file)
                        data = source.read(SMALL_OBJECT_BYTES)
                        if source.read(1):
                            source.seek(0)
                            results[path] = upload(client, source, key, advance).size
                            continue
                except (RackmsrError, OSError) as error:
                    results[path] = error
                else:
                    advance(len(data))
                    yield key, data

        stored = client.put_many(contents())
        small = ((path, stored[key]) for path, key in bundle if key in stored)
        return results | {path: info if isinstance(info, Exception) else info.size for path, info in small}

    return _each(_bundles(sized()), put, outcome)


def get_tree(client: Client, prefix: str, root: Path, advance: Advance) -> Outcome:
    prefix = as_folder(prefix)

    def write(key: str, chunks: Iterable[bytes | memoryview], size: int, made: dict[str, Path]) -> int:
        """`made` has the folders that are known to be there."""
        *folders, name = key.removeprefix(prefix).split("/")
        if {"", ".", ".."} & set(folders) or name in (".", ".."):
            raise InvalidArgument("it is no plain path inside the folder; get it by its key")
        if not name and size:
            raise InvalidArgument("it ends with a slash but holds data; get it by its key")
        if (folder := key.removesuffix(name)) not in made:
            made[folder] = _make_folders(root, folders)
        if name:
            path = made[folder] / name
            with suppress(FileNotFoundError):
                if not stat.S_ISREG(path.lstat().st_mode):
                    raise InvalidArgument(f"{path} is in the way, and is not a plain file")
            save(chunks, path, advance)
        return size

    def get(bundle: list[ObjectInfo]) -> Results:
        results: Results = {}
        made: dict[str, Path] = {}
        small = client.get_many(info.key for info in bundle if info.size <= SMALL_OBJECT_BYTES)
        for key in (info.key for info in bundle):
            try:
                if (data := small.get(key)) is None:
                    with client.read(key) as reader:
                        results[key] = write(key, reader, reader.length, made)
                else:
                    results[key] = (
                        data if isinstance(data, RackmsrError) else write(key, [data], len(data), made)
                    )
            except (RackmsrError, OSError) as error:
                results[key] = error
        return results

    return _each(_bundles((info, info.size) for info in client.list(prefix)), get, Outcome())


def delete_tree(client: Client, prefix: str) -> Outcome:
    def delete(keys: list[str]) -> Results:
        return {key: error or 0 for key, error in client.delete_many(keys).items()}

    return _each(_bundles((info.key, 0) for info in client.list(as_folder(prefix))), delete, Outcome())


def _make_folders(root: Path, names: list[str]) -> Path:
    root.mkdir(parents=True, exist_ok=True)
    for name in names:
        root /= name
        if root.is_symlink() or (root.exists() and not root.is_dir()):
            raise InvalidArgument(f"{root} is in the way, and is not a plain folder")
        root.mkdir(exist_ok=True)
    return root


def _bundles(sized: Iterable[tuple[T, int]]) -> Iterator[list[T]]:
    """Small things together, up to what one call takes, and each large one alone."""
    bundle: list[T] = []
    total = 0
    for item, size in sized:
        if size > SMALL_OBJECT_BYTES:
            yield [item]
            continue
        if bundle and (total + size >= BUNDLE_BYTES or len(bundle) == _BUNDLE_KEYS):
            yield bundle
            bundle, total = [], 0
        bundle.append(item)
        total += size
    if bundle:
        yield bundle


def _each(bundles: Iterable[T], action: Callable[[T], Results], outcome: Outcome) -> Outcome:
    """Act on a few at a time."""
    from concurrent.futures import ThreadPoolExecutor

    def collect() -> None:
        for name, result in running.popleft().result().items():
            outcome.add(name, result)

    running: deque[Future[Results]] = deque()
    pool = ThreadPoolExecutor(_AT_ONCE)
    try:
        for bundle in bundles:
            if len(running) >= 2 * _AT_ONCE:
                collect()
            running.append(pool.submit(action, bundle))
        while running:
            collect()
    finally:
        # After Ctrl-C it is the closing of the client that ends the transfers still under way.
        pool.shutdown(wait=False, cancel_futures=True)
    return outcome
