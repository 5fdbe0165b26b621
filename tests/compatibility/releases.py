"""Where the snapshots of releases are kept, and how their files are written."""

import json
from pathlib import Path

TREE = Path(__file__).parents[2]
DATA = TREE / "tests" / "data"
RELEASES = sorted(DATA.glob("release-*"))


def read(path):
    return json.loads(path.read_text())


def write(path, groups):
    """JSON of two levels with a line for each entry, so that a reader can search it."""
    blocks = []
    for group, entries in groups.items():
        lines = [f"\n  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items()]
        blocks.append(f"{json.dumps(group)}: {{{','.join(lines)}\n}}")
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")
