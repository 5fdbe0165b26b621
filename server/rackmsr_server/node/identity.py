"""The label that says whose a data folder is."""

import json
from typing import NamedTuple

from xxhash import xxh3_64_hexdigest

# Format 2 added the journal. Its shard files are those of format 1.
FOLDER_FORMAT = 2


class Label(NamedTuple):
    cluster: str
    node: str
    format: int = FOLDER_FORMAT

    def encode(self) -> bytes:
        return json.dumps({**self._asdict(), "checksum": self._checksum()}, indent=1).encode() + b"\n"

    def _checksum(self) -> str:
        return xxh3_64_hexdigest(f"{self.cluster}\n{self.node}\n{self.format}".encode())


def decode(raw: bytes) -> Label | None:
    """None for a label that has rotted, which must not pass for another node's."""
    try:
        fields = json.loads(raw)
        label = Label(fields["cluster"], fields["node"], fields["format"])
        return label if label._checksum() == fields["checksum"] else None
    except (ValueError, KeyError, TypeError):
        return None


def mix_up(found: Label, expected: Label) -> str | None:
    """What is wrong with using a folder labelled `found`, to follow the folder's name."""
    if found.cluster != expected.cluster:
        return f"belongs to {found.node} of cluster {found.cluster}, not to cluster {expected.cluster}"
    if found.node != expected.node:
        return f"belongs to {found.node}, not to {expected.node}: are the disks swapped?"
    if found.format > expected.format:
        return f"is in format {found.format}, which needs a newer rackmsr"
    return None
