"""The part of `make snapshot` that runs under the release's own Python, and so on the release's code."""

import sys
import tempfile
from pathlib import Path

from tests.compatibility import command_line, folders, json_fields, releases, rpcs
from tests.compatibility.program import Program


def main(checkout, snapshot):
    releases.write(snapshot / "commands.json", command_line.describe())
    releases.write(snapshot / "rpcs.json", rpcs.describe())
    folders.record(checkout, snapshot)
    with tempfile.TemporaryDirectory() as scratch:
        root = folders.unpack(snapshot, Path(scratch))
        program = Program(root / "local")
        printed = json_fields.without_a_cluster(program)
        with program.running():
            printed |= json_fields.tour(program, root)
    releases.write(snapshot / "json-fields.json", json_fields.describe(printed))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
