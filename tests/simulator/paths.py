"""The product's ways of getting over trouble, and a count of how often a run takes each."""

import functools
import inspect
from contextlib import ExitStack, contextmanager
from unittest import mock

from rackmsr._direct.doors import Doors
from rackmsr._direct.reading import DirectRead
from rackmsr.reader import Reader
from rackmsr_coordinator.catalog.files import damage, orphans, second_copies, trash
from rackmsr_coordinator.catalog.keys import adoption, packs, records, verdicts
from rackmsr_coordinator.journal import auditor
from rackmsr_coordinator.journal.backlog import Backlog
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.budget import Budget
from rackmsr_coordinator.objects.segment_reader import SegmentReader
from rackmsr_coordinator.repair.account import Account
from rackmsr_coordinator.repair.batch import Batches
from rackmsr_coordinator.repair.repairer import Repairer
from rackmsr_server.node.disk import Disk


def _always(*_):
    return True


# What it means, the function, and a test of that function's result and arguments.
PATHS = [
    ("a get decodes", SegmentReader, "_decode", _always),
    ("a get looks for nodes again", SegmentReader, "_look_again", _always),
    ("a get resumes through a coordinator", Reader, "_resume", _always),
    ("a piece is read directly", DirectRead, "_take", _always),
    ("a direct read renews its grants", DirectRead, "_renew", _always),
    ("a client shuns a door", Doors, "shun", _always),
    ("a client shuns all doors", Doors, "shun_all", _always),
    ("a get decodes columns of a pack", SegmentReader, "window", _always),
    ("a try is given an earlier verdict", verdicts, "load", lambda known, *_: known),
    ("a verdict is forgotten", verdicts, "forget", lambda count, *_: count),
    (
        "an entry is recorded from the catalog",
        Recorder,
        "_record",
        lambda done, *given: done and not given[-1],
    ),
    ("an entry stays unrecorded", Recorder, "_record", lambda done, *_: not done),
    ("a journal copy is written anew", Recorder, "_top_up", lambda count, *_: count),
    ("a journal copy is found rotten", auditor.Auditor, "audit", lambda found, *_: found.rotten),
    ("a journal shows the catalog to be behind", auditor, "_flag_if_unknown", lambda flagged, *_: flagged),
    ("a writer waits for packing", Backlog, "press", _always),
    ("entries are packed", packs, "install", lambda _, *given: given[3].entries),
    ("packs are compacted", packs, "install", lambda _, *given: given[3].packs),
    ("a deletion is dropped", records, "drop_deletions", lambda count, *_: count),
    ("a failed write is removed", trash, "abandon", _always),
    ("a stalled write is removed", trash, "trash_stalled", lambda count, *_: count),
    ("a stale order to delete is refused", Disk, "delete", lambda left, *_: len(left.shards) > left.failures),
    ("a file cannot be deleted", Disk, "delete", lambda left, *_: left.failures),
    ("a count of shards goes on in steps", Disk, "count_more", _always),
    ("a stream gives way", Budget, "take_back", lambda _, budget, share: budget.has_queue),
    ("a relayer's word is checked", Roster, "_cross_examine", _always),
    ("marks are checked before giving up", Batches, "_recheck", _always),
    ("shards are rebalanced", Repairer, "move", _always),
    ("a stale order to write is refused", Disk, "_stale", _always),
    ("a shard is marked missing", damage, "mark", lambda _, *arguments: arguments[-1].name == "MISSING"),
    ("a shard is marked corrupt", damage, "mark", lambda _, *arguments: arguments[-1].name == "CORRUPT"),
    ("a marked shard turns out sound", damage, "clear", _always),
    ("a shard is rebuilt", Account, "rebuilt", lambda _, account, segment, shards: shards),
    ("a shard is drained", Account, "rebuilt", lambda _, account, segment, shards: not shards),
    ("a repair is planned again", Batches, "_learn_from", _always),
    ("a broken order's shards count", Batches, "_salvage", lambda left, _, failed: len(left) < len(failed)),
    ("a second copy is settled", second_copies, "settle", _always),
    ("a second copy stands in", second_copies, "_move", lambda _, *given: given[2]),
    ("a file turns up after its deletion", second_copies, "sort_files", lambda found, *_: found.late),
    ("a segment that is gone is forgotten", trash, "forget", lambda count, *_: count),
    ("recovery: a pack", adoption, "adopt_pack", _always),
    ("recovery: a journal", adoption, "adopt_entries", _always),
    ("orphans are discarded", orphans, "discard", _always),
]


@contextmanager
def counting(counts):
    with ExitStack() as stack:
        for meaning, owner, name, test in PATHS:

            def note(result, arguments, meaning=meaning, test=test):
                counts["path", meaning] += bool(test(result, *arguments))
                return result

            stack.enter_context(mock.patch.object(owner, name, _noting(getattr(owner, name), note)))
        # So that the report also shows which kinds of plan were carried out.
        planned = _noting(Account.planned, lambda _, arguments: _count_plan(counts, arguments[2].plan))
        stack.enter_context(mock.patch.object(Account, "planned", planned))
        yield


def _count_plan(counts, plan):
    if plan:
        counts["path", f"repair plan: {plan.case}"] += 1


def _noting(function, note):
    @functools.wraps(function)
    def call(*arguments):
        return note(function(*arguments), arguments)

    @functools.wraps(function)
    async def wait(*arguments):
        return note(await function(*arguments), arguments)

    return wait if inspect.iscoroutinefunction(function) else call
