"""This checkout beside another: `python -m benchmarks.beside OTHER_CHECKOUT [PART...] [--rounds N]`.

The parts are large, rebuild, small and tree. For each, both checkouts start a default cluster and a client
from their own .venv, and take turns.
"""

import argparse
import filecmp
import json
import os
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.clients import presigner
from benchmarks.measuring import ROLES, cpu_by_role, cpu_per_gib, digests, expect, seconds, table

_NODE = "rack0-node0"
_LONE, _CROWD, _THREADS = 100, 480, 32


@dataclass
class Sample:
    seconds: float
    size: int = 0
    cpu: Counter[str] = field(default_factory=Counter)


class Side:
    """One checkout's cluster and client."""

    def __init__(self, checkout: Path, folder: Path, stack: ExitStack, *flags: str) -> None:
        self.folder = folder
        self._programs = checkout.absolute() / ".venv/bin"
        stack.callback(self.command, "down", "--destroy")
        self.command("up", "--no-auto-repair", "--scrub-rate=0", *flags)
        command = [self._programs / "python", "-P", Path(__file__).with_name("beside_client.py"), folder]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._client = stack.enter_context(subprocess.Popen(command, **pipes))
        self.do("nothing_under", "")  # It has started by then, and disturbs no measurement.

    def command(self, *arguments: object) -> bytes:
        command = [self._programs / "rackmsr", *map(str, arguments), "--dir", self.folder]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout

    def do(self, *work: object) -> Sample:
        """A method of `beside_client.Work`, and its arguments."""
        before = cpu_by_role(self.folder)
        print(json.dumps(work), file=self._client.stdin, flush=True)
        took, own, size = json.loads(self._client.stdout.readline())
        return Sample(took, size, cpu_by_role(self.folder) - before + Counter(client=own))


class Match:
    def __init__(self, other: Path, rounds: int | None) -> None:
        self._checkouts = (Path(__file__).parents[1], other)
        self._rounds = rounds
        self._sides: list[Side] = []
        self._samples: dict[str, list[list[Sample]]] = {}

    @contextmanager
    def clusters(self, *flags: str) -> Iterator[list[Side]]:
        with tempfile.TemporaryDirectory(prefix="rackmsr-beside-") as scratch, ExitStack() as stack:
            self._sides = [
                Side(checkout, Path(scratch, f"cluster{number}"), stack, *flags)
                for number, checkout in enumerate(self._checkouts)
            ]
            yield self._sides

    def rounds(self, usual: int) -> range:
        return range(self._rounds or usual)

    def turn(self, name: str, work: Callable[[Side], Sample]) -> None:
        """Each side does the work once, and they alternate in going first."""
        pairs, samples = self._samples.setdefault(name, []), {}
        for side in self._sides[:: -1 if len(pairs) % 2 else 1]:
            os.sync()  # Nobody pays for what another left unwritten.
            samples[side] = work(side)
        pairs.append([samples[side] for side in self._sides])
        print(name, *(f"{each.seconds:.2f} s" for each in pairs[-1]), sep="  ", file=sys.stderr, flush=True)

    def do(self, name: str, *work: object) -> None:
        self.turn(name, lambda side: side.do(*work))

    def report(self) -> str:
        times, costs = [], []
        for name, pairs in self._samples.items():
            ratios = [theirs.seconds / ours.seconds for ours, theirs in pairs]
            sides = list(zip(*pairs, strict=True))
            medians = [f"{statistics.median(each.seconds for each in side):.2f}" for side in sides]
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}" if len(ratios) > 1 else ""
            times.append((name, *medians, f"{statistics.median(ratios):.2f}×", spread))
            for whose, side in zip(("this", "other"), sides, strict=True):
                if size := sum(each.size for each in side):
                    costs.append((name, whose, *cpu_per_gib(sum((s.cpu for s in side), Counter()), size)))
        tables = [table(("Work", "Seconds", "The other's", "Speed, median", "Single rounds"), times)]
        if costs:
            header = ("CPU seconds per GiB", "Checkout", *map(str.capitalize, ROLES), "In all")
            tables.append(table(header, costs, text_columns=2))
        return "\n\n".join(tables)


def large(match: Match) -> None:
    with match.clusters() as sides:
        doors = {}
        for side in sides:
            side.do("bucket", "large")
            address = json.loads(side.command("status", "--json"))["s3"]["url"].removeprefix("http://")
            doors[side] = address, presigner(address, side.folder, "large")

        def through_s3(side: Side, key: str) -> Sample:
            address, target = doors[side]
            return side.do("get_http", address, target("GET", key))

        for number in match.rounds(5):
            match.do("Put 256 MiB", "put_large", f"large/{number}")
            match.do("Get 256 MiB", "get_large", f"large/{number}")
            match.turn("Get 256 MiB through S3", lambda side, key=str(number): through_s3(side, key))
        flows = json.loads(sides[0].command("traffic", "--json"))["flows"]
        sent = Counter()
        for flow in flows:
            sent[flow["destination"]] += flow["wire_bytes"] * (flow["operation"] == "get")
        share = sent["coordinator"] / (sent["coordinator"] + sent["client"])
        print(f"By the ledger, {share:.2%} of the healthy gets' bytes passed through the coordinator.\n")
        for side in sides:
            side.command("fault", "kill", "rack1", "rack4")
        for number in match.rounds(5):
            match.do("Get 256 MiB with 6 nodes down", "get_large", f"large/{number}")


def rebuild(match: Match) -> None:
    def wipe_and_repair(side: Side) -> Sample:
        side.command("fault", "wipe", _NODE)
        expect(not any(shards[side].iterdir()), "the node is empty")
        sample = side.do("repair")
        expect(digests(shards[side].iterdir()) == before[side], "the shards are rebuilt")
        return sample

    with match.clusters("--no-gateway") as sides:
        shards, before = {}, {}
        for side in sides:
            for number in range(4):
                side.do("put_large", str(number))
            side.do("pack")  # Or the packer might add a shard meanwhile.
            nodes = {node["name"]: node for node in json.loads(side.command("status", "--json"))["nodes"]}
            shards[side] = Path(nodes[_NODE]["data_dir"], "shards")
            before[side] = digests(shards[side].iterdir())
        for _ in match.rounds(3):
            match.turn("Rebuild a node, of 1 GiB of large objects", wipe_and_repair)


def small(match: Match) -> None:
    with match.clusters("--no-gateway") as sides:
        for _ in match.rounds(3):
            for verb in ("Put", "Get"):
                work = f"{verb.lower()}_small"
                match.do(f"{verb} {_LONE} of 4 KiB, one client", work, _LONE, 1)
                match.do(f"{verb} {_CROWD} of 4 KiB, {_THREADS} threads", work, _CROWD, _THREADS)
                for side in sides:
                    side.do("pack")  # So that gets come from the nodes.


def _files(root: Path) -> list[str]:
    return sorted(str(path.relative_to(root)) for path in root.rglob("*") if path.is_file())


def tree(match: Match) -> None:
    """The standard library, without its tests."""
    with (
        tempfile.TemporaryDirectory(prefix="rackmsr-tree-") as scratch,
        match.clusters("--no-gateway") as sides,
    ):
        left_out = shutil.ignore_patterns("site-packages", "__pycache__", "config-*", "test")
        source = Path(shutil.copytree(sysconfig.get_path("stdlib"), f"{scratch}/tree", ignore=left_out))
        names = _files(source)
        size = sum((source / name).stat().st_size for name in names)

        def fetch(side: Side) -> Sample:
            side.do("pack")
            copy = Path(scratch, "copy")
            took = seconds(side.command, "get", "-r", "tree", copy)
            same = filecmp.cmpfiles(source, copy, names, shallow=False)[0]
            expect(_files(copy) == same == names, "the tree reads back")
            shutil.rmtree(copy)
            return Sample(took)

        for _ in match.rounds(1):
            name = f"`put -r`, {len(names):,} files of {size / 2**20:.0f} MiB"
            match.turn(name, lambda side: Sample(seconds(side.command, "put", "-r", source, "tree")))
            match.turn("`get -r`", fetch)
            match.turn("`rm -r`", lambda side: Sample(seconds(side.command, "rm", "-r", "tree")))
            for side in sides:
                side.do("nothing_under", "tree/")


def main() -> None:
    parts = {part.__name__: part for part in (large, rebuild, small, tree)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--rounds", type=int)
    arguments = parser.parse_args()
    if not parts.keys() >= set(arguments.parts):
        parser.error(f"the parts are {', '.join(parts)}")
    for name in arguments.parts or parts:
        parts[name](match := Match(arguments.other, arguments.rounds))
        print(match.report(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
