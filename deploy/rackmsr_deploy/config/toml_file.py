"""Reads cluster.toml however an editor saved it, and rewrites it without losing its comments."""

import codecs
import difflib
import tomllib
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from rackmsr_deploy.config.model import Config, Section
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.folder import write_private

_LARGEST_BYTES = 16 << 20
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEADING = "Edit this file, then run `rackmsr up`: it restarts what the change concerns."
_COMMENTS = {
    "id": "written into every shard",
    "code": "fixed for the cluster's life",
    "write_quorum": "shards that are durable before a put is acknowledged",
    "repair_delay_seconds": "how long a node may be away before it is rebuilt",
    "repair_bytes_per_second": "for background repairs; 0 is no limit",
    "scrub_bytes_per_second": "for each node; 0 turns background scrubbing off",
    "node_capacity_bytes": "0 is the whole file system",
    "published": "ports on this machine's loopback",
}


def read(path: Path, *, check: bool = True) -> Config:
    """Without `check`, the sections need not fit together yet: flags may still mend that."""
    try:
        config = validate(tomllib.loads(_text(path)))
        if check:
            config.check()
    except FileNotFoundError:
        raise DeployError(f"there is no cluster in {path.parent}. `rackmsr up` starts one") from None
    except ValueError as error:
        raise DeployError(f"{path}: {error}") from None
    return config


def validate(values: Mapping[str, Any]) -> Config:
    """Raises a ValueError that names the first setting at fault."""
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        # A misspelt setting also shows as a missing one, which says less.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise ValueError(_explain(first)) from None


def write(path: Path, config: Config) -> None:
    if path.exists():
        text = _text(path)
        document, before = tomlkit.parse(text), _values(validate(tomllib.loads(text)))
    else:
        document, before = tomlkit.parse(f"# {_HEADING}\n"), {}
    if (after := _values(config)) != before:
        _update(document, before, after)
        write_private(path, tomlkit.dumps(document).encode())


def _values(config: Config) -> dict[str, Any]:
    values = config.model_dump(exclude_none=True)
    for rack in values["racks"].values():
        if not rack["more_relayers"]:
            del rack["more_relayers"]
    return {name: value for name, value in values.items() if value not in ("", [], {})}


def _update(table: MutableMapping[str, Any], before: dict[str, Any], after: dict[str, Any]) -> None:
    """Touch only what changed, so that everything else keeps its spelling and its place."""
    for name in before.keys() - after.keys():
        table.pop(name, None)
    for name, value in after.items():
        if value == before.get(name):
            continue
        if isinstance(value, dict) and name in table:
            _update(table[name], before.get(name, {}), value)
        else:
            table[name] = _item(name, value, commented=name not in table)


def _item(name: str, value: Any, commented: bool) -> Any:
    if not isinstance(value, dict):
        item = tomlkit.item(value)
    elif "address" in value:
        item = tomlkit.inline_table()
        item.update(value)
    else:
        item = tomlkit.table(is_super_table=name == "racks")
        for inner, entry in value.items():
            item[inner] = _item(inner, entry, commented)
    if commented and name in _COMMENTS:
        item.comment(_COMMENTS[name])
    return item


def _text(path: Path) -> str:
    with path.open("rb") as file:
        raw = file.read(_LARGEST_BYTES + 1)
    if len(raw) > _LARGEST_BYTES:
        raise ValueError(f"a configuration is at most {_LARGEST_BYTES >> 20} MiB")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        # TOML starts with an ASCII character and holds no NUL, so this is UTF-16 without its mark.
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is neither UTF-8 nor UTF-16. Save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _explain(error: ErrorDetails) -> str:
    where = ".".join(str(part) for part in error["loc"] if part != "[key]")
    if error["type"] == "extra_forbidden":
        return f"unknown setting {where!r}{_suggestion(str(error['loc'][-1]))}"
    if error["type"] == "missing":
        return f"the setting {where} is missing"
    if error["type"] == "value_error":
        return f"{where}: {error['msg'].removeprefix('Value error, ')}"
    if error["type"] in ("model_type", "dict_type"):
        return f"{where} must be a table, not {error['input']!r}"
    return f"{where} {error['msg'].partition(' ')[2]}, not {error['input']!r}"


def _suggestion(name: str) -> str:
    homes = {field: section for section in Section.__subclasses__() for field in section.model_fields}
    if name in homes:
        table = homes[name].__name__.lower().removesuffix("section")
        places = {"config": "above the first table", "node": "with a node", "rack": "with a rack"}
        return f". It belongs {places.get(table, f'under [{table}]')}"
    close = difflib.get_close_matches(name.lower(), homes, n=1)
    return f". Did you mean {close[0]}?" if close else ""
