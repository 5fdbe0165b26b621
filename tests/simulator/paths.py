"""The product's ways of getting over trouble, and a count of how often a run takes each."""

import functools
import inspect
from contextlib import ExitStack, contextmanager
from unittest import mock

from rackmsr.reader import Reader
from rackmsr_coordinator.catalog import damage, stray_files, trash, versions
from rackmsr_coordinator.objects.reading import _SegmentReader
from rackmsr_coordinator.repair.account import Account
from rackmsr_coordinator.repair.batch import Batches
from rackmsr_coordinator.upkeep.stalled import Settler


def _always(*_):
    return True


# What it means, the function, and a test of that function's result and arguments.
PATHS = [
    ("a get decodes", _SegmentReader, "_decode", _always),
    ("a get looks for nodes again", _SegmentReader, "_look_again", _always),
    ("a get resumes after a failover", Reader, "_resume", _always),
    ("a write is outrun", versions, "commit", lambda result, *_: result is versions.Outcome.OUTRUN),
    ("a write proves needless", versions, "commit", lambda result, *_: result is versions.Outcome.NEEDLESS),
    ("a failed write is removed", trash, "abandon", lambda files, *_: files),
    ("a stalled write is committed", Settler, "_commit", lambda whole, *_: whole),
    ("a stalled write is not whole", Settler, "_commit", lambda whole, *_: not whole),
    ("a stalled write waits for a node", Settler, "_postpone", _always),
    ("a shard is marked missing", damage, "mark", lambda _, *arguments: arguments[-1].name == "MISSING"),
    ("a shard is marked corrupt", damage, "mark", lambda _, *arguments: arguments[-1].name == "CORRUPT"),
    ("a missing shard turns up", damage, "mark", lambda _, *arguments: arguments[-1].name == "SOUND"),
    ("a shard is rebuilt", Account, "rebuilt", lambda _, account, segment, shards: shards),
    ("a shard is drained", Account, "rebuilt", lambda _, account, segment, shards: not shards),
    ("a repair is planned again", Batches, "_learn_from", _always),
    ("a second copy is settled", stray_files, "settle_copy", _always),
    ("a file lands after its deletion", stray_files, "sort_files", lambda found, *_: found.late),
    ("a tombstone is looked at", trash, "retire_tombstones", lambda count, *_: count),
    ("a deletion is forgotten", trash, "forget", lambda count, *_: count),
    *(
        (f"recovery: {outcome}", stray_files, "adopt", lambda result, *_, outcome=outcome: result == outcome)
        for outcome in ("object", "deletion", "superseded", "incomplete")
    ),
    ("orphans are discarded", stray_files, "discard_orphans", _always),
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
