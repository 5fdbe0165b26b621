"""The simulator repeats itself, fires every fault, and catches what is planted."""

import asyncio
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest

from rackmsr import PreconditionFailed
from rackmsr_coordinator.api.keyring import Keyring
from rackmsr_coordinator.catalog.files import trash
from rackmsr_coordinator.catalog.keys import ages, commits, entries, listing, records
from rackmsr_proto.v1.node_pb2 import Undeleted
from rackmsr_proto.v1.storage_pb2 import AccessKey
from rackmsr_server.node import disk, incoming
from rackmsr_server.node.fence import Fence
from rackmsr_server.node.journal_file import JournalFile
from tests.simulator.faults import FAULTS
from tests.simulator.judge.violations import Kind
from tests.simulator.run import simulate
from tests.simulator.setup import Setup

SEED = 21


def command(*arguments, hash_seed="0"):
    return subprocess.run(
        [sys.executable, "-m", "tests.simulator", *map(str, arguments)],
        env=os.environ | {"PYTHONHASHSEED": hash_seed},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )


def brief(seed, faults, **changes):
    """A short run on a small code. `faults` has the mean seconds between two of each."""
    small = {"profile": (4, 1, 2), "write_quorum": 3, "spare_racks": 0, "spare_nodes": 0, "coordinators": 1}
    small["curators"] = False
    short = {"storm_seconds": 15, "lull_seconds": 0, "think_seconds": 2, "clients": 2, "faults": faults}
    return simulate(replace(Setup.draw(seed, ()), **small | short | changes))


def test_a_seed_gives_one_trace_in_any_process_and_after_any_other_seed():
    def last_trace(*arguments, hash_seed):
        output = command(*arguments, "--trace", "--brief", hash_seed=hash_seed).stdout
        return re.findall(r"((?:^\d.*\n)+)seed", output, re.MULTILINE)[-1]

    alone = last_trace("--seed", SEED, hash_seed="1")
    assert alone == last_trace("--seed", SEED - 1, "--seeds", 2, hash_seed="2")
    assert all(f" {source} " in alone for source in ("fault", "client", "operator"))


def test_an_unknown_fault_is_named():
    refusal = command("--only", "kill,meteor")
    assert refusal.returncode == 2 and "there is no fault 'meteor'" in refusal.stderr


def test_every_fault_fires():
    silent = set(FAULTS)
    for seed in range(20):
        # Together they would leave one another little to strike at.
        run = brief(seed, dict.fromkeys(sorted(silent)[:8], 5))
        silent -= {name for (what, name), count in run.counts.items() if what == "fault" and count}
        if not silent:
            break
    assert not silent


def skipped_sync_of_the_journal(monkeypatch):
    append = JournalFile.append

    def hasty(self, frames):
        with mock.patch.object(self.file, "sync_data"):
            return append(self, frames)

    monkeypatch.setattr(JournalFile, "append", hasty)
    return {"blackout": 8}, Kind.LOST


def early_collection(monkeypatch):
    """Of journal entries that are not in a pack yet."""
    monkeypatch.setattr(entries, "horizon", lambda db, marks: marks.last_number)
    return {"catalog-lost": 10}, Kind.LOST


def missing_fence(monkeypatch):
    for check in ("delete", "may_begin", "may_finish"):
        monkeypatch.setattr(Fence, check, lambda *_: True)
    return {"late-request": 0.3}, Kind.STRAY_FILE


def skipped_sync(monkeypatch):
    monkeypatch.setattr(incoming.Incoming, "sync", lambda file: None)
    return {"power-loss": 2}, Kind.LOST


def forgotten_condition(monkeypatch):
    refusal = commits._Commit._refusal

    def lenient(*arguments):
        return None if isinstance(found := refusal(*arguments), PreconditionFailed) else found

    monkeypatch.setattr(commits._Commit, "_refusal", lenient)
    return {}, Kind.LOST


def deletion_that_only_says_so(monkeypatch):
    monkeypatch.setattr(disk.Disk, "delete", lambda *_: Undeleted())
    return {}, Kind.STRAY_FILE


def trash_that_never_empties(monkeypatch):
    monkeypatch.setattr(trash, "confirm", lambda *_: None)
    return {}, Kind.NO_REST


def expiry_by_the_clock_alone(monkeypatch):
    monkeypatch.setattr(ages, "of", lambda *_: 1 << 30)
    return {}, Kind.EXPIRED_EARLY


def tags_that_let_go_of_the_segments(monkeypatch):
    monkeypatch.setattr(records, "outdated_by", lambda old, new: old)
    return {}, Kind.LOST


def keys_remembered_for_good(monkeypatch):
    monkeypatch.setattr(Keyring, "require", lambda *_: asyncio.sleep(0, AccessKey()))
    return {}, Kind.WRONG_ACCESS


def versions_in_the_wrong_order(monkeypatch):
    monkeypatch.setattr(listing, "_in_order", lambda found: found)
    return {}, Kind.WRONG_VERSIONS


FOR_CURATORS = [
    expiry_by_the_clock_alone,
    tags_that_let_go_of_the_segments,
    keys_remembered_for_good,
    versions_in_the_wrong_order,
]


@pytest.mark.parametrize(
    "plant",
    [
        skipped_sync_of_the_journal,
        early_collection,
        missing_fence,
        skipped_sync,
        forgotten_condition,
        deletion_that_only_says_so,
        trash_that_never_empties,
        *FOR_CURATORS,
    ],
)
def test_a_planted_bug_is_caught(plant, monkeypatch):
    faults, kind = plant(monkeypatch)
    changes = (
        {"curators": True, "clients": 0, "profile": (3, 1, 1), "write_quorum": 2}
        if plant in FOR_CURATORS
        else {}
    )
    runs = (brief(seed, faults, **changes) for seed in range(60))
    caught = next(run for run in runs if kind in [violation.kind for violation in run.violations])
    monkeypatch.undo()
    assert not simulate(caught.setup).violations
