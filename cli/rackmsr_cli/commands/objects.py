"""put, get, ls, stat and rm."""

import itertools
import json
import os
import sys
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from rackmsr import InvalidArgument, NotFound
from rackmsr_cli import files, progress
from rackmsr_cli.flags import Json, Remote, usage
from rackmsr_cli.output import counted, moment, print_json, printable, shown_key, size, warn

Key = Annotated[str, Argument(metavar="KEY", show_default=False)]
Recursive = Annotated[bool, Option("--recursive", "-r", help="A whole folder, with KEY/ as its prefix.")]


def put(
    file: Annotated[str, Argument(metavar="FILE", help="A file, or - for standard input.")],
    key: Key,
    where: Remote,
    recursive: Recursive = False,
    content_type: Annotated[str, Option(metavar="TYPE", help="Kept with the object, for S3.")] = "",
    as_json: Json = False,
) -> None:
    """Store a file, and return once it is durable."""
    if recursive:
        if file == "-" or content_type:
            raise usage("-r takes a folder, and no --content-type.")
        if not Path(file).is_dir():
            raise InvalidArgument(f"{file} is not a folder")
        with where.client() as client, progress.transfer(key, None) as advance:
            outcome = files.put_tree(client, Path(file), key, advance)
        _report("Stored", outcome, as_json)
        return
    if file != "-" and Path(file).is_dir():
        raise InvalidArgument(f"{file} is a folder. `rackmsr put -r` stores one")
    with (
        nullcontext(sys.stdin.buffer) if file == "-" else Path(file).open("rb") as source,
        where.client() as client,
        progress.transfer(key, os.fstat(source.fileno()).st_size or None) as advance,
    ):
        info = files.upload(client, source, key, advance, content_type)
    if as_json:
        print_json(asdict(info))
    else:
        later = f"; {counted(info.missing_shards, 'shard')} to be filled in" if info.missing_shards else ""
        print(f"Stored {shown_key(key)}, {size(info.size)}{later}")


def get(
    key: Key,
    file: Annotated[str, Argument(metavar="FILE", help="A file, or - for standard output.")],
    where: Remote,
    offset: Annotated[int, Option(min=0, metavar="N", help="The first byte to read.")] = 0,
    length: Annotated[int | None, Option(min=0, metavar="N", help="The most bytes to read.")] = None,
    recursive: Recursive = False,
) -> None:
    """Read an object. FILE appears only once every byte has come."""
    from rackmsr_proto.runtime.tuning import tune_allocator

    tune_allocator()
    if recursive:
        if file == "-" or offset or length is not None:
            raise usage("-r writes whole objects into a folder: it takes no -, --offset or --length.")
        with where.client() as client, progress.transfer(key, None) as advance:
            outcome = files.get_tree(client, key, Path(file), advance)
        _require_some(outcome, key)
        _report("Wrote", outcome, as_json=False)
        return
    if file != "-" and (file.endswith("/") or Path(file).is_dir()):
        raise InvalidArgument(f"{file} is a folder. Name a file in it, or use -r")
    with (
        where.client() as client,
        client.read(key, offset, length) as reader,
        progress.transfer(key, reader.length) as advance,
    ):
        files.save(reader, sys.stdout.buffer if file == "-" else Path(file), advance)
    if file != "-" and sys.stderr.isatty():
        print(f"Wrote {printable(file)}, {size(reader.length)}", file=sys.stderr)


def ls(
    where: Remote, prefix: Annotated[str, Argument(metavar="[PREFIX]")] = "", as_json: Json = False
) -> None:
    """List the objects whose keys start with PREFIX."""
    with where.client() as client:
        objects = client.list(prefix)
        if not as_json:
            for info in objects:
                print(f"{moment(info.modified_ns)}  {size(info.size):>10}  {shown_key(info.key)}")
            return
        # A listing may not fit in memory. Its first page comes before any output, as that may fail.
        first = list(itertools.islice(objects, 1))
        print("[", end="")
        for count, info in enumerate(itertools.chain(first, objects)):
            entry = {name: getattr(info, name) for name in ("key", "size", "etag", "modified_ns")}
            print(",\n " if count else "\n ", json.dumps(entry), end="")
        print("\n]")


def stat(key: Key, where: Remote, as_json: Json = False) -> None:
    """Show an object's size and health."""
    with where.client() as client:
        info = client.stat(key)
    if as_json:
        print_json(asdict(info))
        return
    rows = [
        ("Key", shown_key(info.key)),
        ("Size", f"{size(info.size)} ({counted(info.size, 'byte')})"),
        ("Modified", moment(info.modified_ns)),
        ("ETag", info.etag),
        ("Type", info.attributes.content_type),
        *(("Metadata", f"{name}: {value}") for name, value in info.attributes.metadata.items()),
        ("Shards", f"{info.missing_shards:,} missing" if info.missing_shards else "all present"),
    ]
    for label, value in rows:
        if value:
            print(f"{label:<10}{printable(value)}")


def rm(key: Key, where: Remote, recursive: Recursive = False) -> None:
    """Delete an object."""
    if recursive and not key:
        raise usage("-r with an empty KEY would delete every object: name a prefix.")
    with where.client() as client:
        if not recursive:
            client.delete(key)
            print(f"Deleted {shown_key(key)}")
            return
        outcome = files.delete_tree(client, key)
    _require_some(outcome, key)
    _report("Deleted", outcome, as_json=False)


def _require_some(outcome: files.Outcome, prefix: str) -> None:
    if not outcome.objects and not outcome.failures:
        raise NotFound(f"no key starts with {files.as_folder(prefix)!r}")


def _report(verb: str, outcome: files.Outcome, as_json: bool) -> None:
    for name, why in outcome.failures:
        warn(f"left out {shown_key(name)}: {why}")
    if as_json:
        print_json(asdict(outcome))
    else:
        amount = f", {size(outcome.bytes)}" if outcome.bytes else ""
        left = f"; left out {len(outcome.failures):,}" if outcome.failures else ""
        print(f"{verb} {counted(outcome.objects, 'object')}{amount}{left}")
    if outcome.failures:
        raise typer.Exit(1)
