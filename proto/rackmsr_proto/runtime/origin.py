"""Tells a cluster's folder from a copy of it, which holds the same addresses, tokens and pids.

`up` stamps a folder with its inode, which a rename keeps and a copy does not. A move to another file
system looks like a copy, so a folder counts as one only while its original can be found.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

STAMP = "origin.json"
INVENTORY = "inventory.json"


def stamp(root: Path) -> bytes:
    return json.dumps({"path": str(root.resolve()), "inode": _inode(root)}).encode()


def is_displaced(root: Path) -> bool:
    """Whether the folder's stamp was made for another: it is a copy, or came from another file system."""
    return _read(root / STAMP).get("inode") not in (None, _inode(root))


def original(root: Path) -> Path | None:
    """The folder of which `root` is a copy that has not been started. Real hosts' folders are for copying."""
    stamped, made = _read(root / STAMP), _read(root / INVENTORY)
    if made.get("driver") not in ("local", "docker") or stamped.get("inode") == _inode(root):
        return None
    if stamped:
        places = _by_stamp(root, stamped)
    else:
        places = _by_age(root) if made.get("containers") else _by_inventory(root, made)
    for place in places:
        if _inode(place) != _inode(root) and _read(place / INVENTORY).get("id") == made.get("id"):
            return place
    if stamped and made["driver"] == "docker" and stamped.get("inode", [])[:1] == _inode(root)[:1]:
        # No move within a file system does this, and the original may be using the volumes from anywhere.
        place = Path(stamped.get("path", ""))
        return place if place != root.resolve() else None
    return None


def objection(root: Path) -> str:
    """Why what answers at this folder's addresses would not be its own cluster, or nothing."""
    is_local = _read(root / INVENTORY).get("driver") == "local"
    if source := original(root):
        way_out = "`rackmsr up` starts it as a cluster of its own" if is_local else instead(root)
        return f"{root} is a copy of {source}, and is not running. {way_out}"
    if is_local and is_displaced(root):
        return f"{root} was copied or moved here, and is not running. `rackmsr up` starts it"
    return ""


def instead(root: Path) -> str:
    """The way out for a copy that cannot run beside its original."""
    also = f", and {root / STAMP}" if (root / STAMP).exists() else ""
    return f"Use the original. If this folder is to take its place, delete the original{also}"


def _by_stamp(root: Path, stamped: dict[str, Any]) -> Iterator[Path]:
    """Where the stamp was made, and where that folder may have gone since."""
    yield (path := Path(stamped.get("path", root)))
    places = list(_running())
    for parent in {path.parent, root.resolve().parent}:
        with suppress(OSError):
            places += parent.iterdir()
    yield from (place for place in places if _inode(place) == stamped.get("inode"))


def _by_inventory(root: Path, made: dict[str, Any]) -> Iterator[Path]:
    """The first release made no stamp, but its processes and its inventory show where it ran."""
    if made["driver"] == "local" and _inode(root) not in map(_inode, running := list(_running())):
        addresses = made.get("coordinators")
        yield from (place for place in running if _read(place / INVENTORY).get("coordinators") == addresses)
        paths = [made.get("catalog", ""), *made.get("data_dirs", {}).values()]
        for path in map(Path, paths):
            if path.is_absolute() and not path.resolve().is_relative_to(root.resolve()):
                yield from path.parents


def _by_age(root: Path) -> Iterator[Path]:
    """That release's Docker folders hold no path. Beside its original, a copy has the younger inodes."""
    with suppress(OSError):
        for place in root.resolve().parent.iterdir():
            with suppress(OSError):
                is_older = (place / INVENTORY).stat().st_ctime_ns < (root / INVENTORY).stat().st_ctime_ns
                if (is_older or (place / STAMP).exists()) and not is_displaced(place):
                    yield place


def _running() -> Iterator[Path]:
    """The folders from which this machine's clusters run: each process works where its pid is recorded."""
    pids: dict[Path, list[int]] = {}
    with suppress(OSError):
        for process in Path("/proc").iterdir():
            with suppress(OSError, ValueError):
                if (run := (process / "cwd").readlink()).name == "run":
                    pids.setdefault(run, []).append(int(process.name))
    for run, found in pids.items():
        with suppress(OSError):
            if any(_read(record).get("pid") in found for record in run.glob("*.pid")):
                yield run.parent


def _inode(path: Path) -> list[int]:
    try:
        found = path.stat()
    except OSError:
        return []
    return [found.st_dev, found.st_ino]


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
