"""Racks with several relayers, and the flow of orders through them."""

import asyncio
import itertools
import random
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import pytest

from rackmsr_coordinator.catalog.files import damage
from rackmsr_coordinator.reports import census
from rackmsr_server.relayer.service import Relayer
from rackmsr_server.relayer.sources import Sources
from tests.simulator.test_stories import play, restart

# Two dozen segments, in several batches.
DATA = random.Random(1).randbytes(196_000)


def wipe(run, *names):
    for name in names:
        run.cluster.hosts[name].disk.wipe()


def shares(report, rack):
    carried = [relayer.payload_bytes for relayer in report.relayers if relayer.rack == rack]
    return [each / sum(carried) for each in carried]


@contextmanager
def hosting(before=lambda name: asyncio.sleep(0)):
    """Yields the orders that each relayer has hosted, and how many were under way as each began."""
    rebuild, hosted, at_once, open_now = Relayer.rebuild, Counter(), [], Counter()

    async def watched(self, request):
        hosted[self._name] += 1
        open_now[self._name] += 1
        at_once.append(open_now.total())
        try:
            await before(self._name)
            async for progress in rebuild(self, request):
                yield progress
        finally:
            open_now[self._name] -= 1

    with mock.patch.object(Relayer, "rebuild", watched):
        yield hosted, at_once


@pytest.mark.parametrize("lost", [["rack0-node0"], ["rack0-node0", "rack1-node1"]], ids=["one", "two racks"])
def test_the_relayers_of_each_rack_share_a_repair_and_the_last_one_does_it_at_the_same_cost(lost):
    def script(run, store):
        store.put("key", DATA)
        wipe(run, *lost)
        report = store.repair()
        assert report.cross_rack_payload_bytes == report.predicted_bytes
        assert sum(relayer.payload_bytes for relayer in report.relayers) == 2 * report.predicted_bytes
        assert all(max(shares(report, f"rack{rack}")) <= 0.45 for rack in range(4))

        for host in run.cluster.having("relayer"):
            if not host.name.endswith("relayer2"):
                run.cluster.stop(host)
        wipe(run, *lost)
        again = store.repair()
        assert again.cross_rack_payload_bytes == report.cross_rack_payload_bytes
        assert shares(again, "rack0") == [0, 0, 1]
        assert store.scrub().corrupt_shards == 0 and store.status().health == "healthy"

    play(script, relayers=3)


@pytest.mark.parametrize("relayers", [1, 3])
def test_an_order_that_takes_long_holds_up_no_other(relayers):
    calls, left_behind = itertools.count(), []

    async def delay_the_first(_):
        if not next(calls):
            await asyncio.sleep(30)
            left_behind.append(hosted.total())

    def script(run, store):
        store.put("key", DATA)
        wipe(run, "rack0-node0")
        assert not store.repair().faults and store.status().health == "healthy"

    with hosting(delay_the_first) as (hosted, at_once):
        play(script, relayers=relayers)
    assert left_behind == [hosted.total()] and hosted.total() > 4 * relayers
    assert max(at_once) == 2 * relayers


def test_a_relayer_that_dies_in_mid_repair_costs_its_rack_nothing_more():
    def script(run, store):
        store.put("key", DATA)
        wipe(run, "rack0-node0")
        usual = store.repair(dry_run=True).predicted_bytes
        doomed.extend((run, run.cluster.hosts[name]) for name in ("rack0-relayer", "rack2-relayer1"))
        report = store.repair()
        assert report.faults and report.predicted_bytes == usual
        assert store.status().health == "healthy" and store.get("key") == DATA

    async def kill(_):
        if hosted.total() > 4 and doomed:
            run, host = doomed.pop()
            run.scheduler.after(0, run.cluster.stop, host)

    doomed = []
    with hosting(kill) as (hosted, _):
        play(script, relayers=3)


@pytest.mark.parametrize(("relayers", "liar"), [(1, "rack2-relayer"), (3, "rack2-relayer1")])
def test_only_the_relayer_that_lies_is_named_though_many_segments_come_out_wrong(relayers, liar):
    combine = Sources.combine

    async def lying(*arguments):
        await combine(*arguments)
        arguments[-1][0] ^= asyncio.get_running_loop().name == liar

    def script(run, store):
        store.put("key", DATA)
        wipe(run, "rack0-node0")
        with mock.patch.object(Sources, "combine", lying):
            store.repair()
        status = store.status()
        assert [(each.kind, each.subject) for each in status.conditions] == [("relayer-wrong", liar)]
        assert status.health == "healthy"
        run.trace.surprises.clear()  # The verdict is logged as an error.
        run.cluster.stop(coordinator := run.cluster.hosts["coordinator0"])  # So that it is forgotten.
        restart(run, coordinator)

    play(script, relayers=relayers)


def test_a_drain_and_a_rebalance_use_every_relayer_and_keep_to_one_rate():
    def script(run, store):
        store.put("key", DATA)
        new = run.cluster.add_node("rack0").name
        run.scheduler.sleep(1)
        store.add_nodes("rack0", {new: new}, "rack0-relayer")
        began = run.scheduler.now
        moved = store.rebalance(bytes_per_second=4000).moved_bytes
        assert 0.8 < (run.scheduler.now - began) / (moved / 4000) < 1.5
        assert sorted(hosted) == run.cluster.relayers_of("rack0")
        hosted.clear()
        store.drain("rack0-node0")
        assert sorted(hosted) == run.cluster.relayers_of("rack0")

    with hosting() as (hosted, _):
        play(script, relayers=3)


def test_status_counts_many_missing_shards_now_and_then_and_sees_new_trouble_at_once():
    def script(run, store):
        store.put("key", DATA)
        store.pack()
        run.cluster.stop(run.cluster.hosts["rack0-node0"])
        missing = store.status().missing_shards
        with mock.patch.object(damage, "summarize", side_effect=damage.summarize) as counting:
            assert {store.status().missing_shards for _ in range(10)} == {missing}
            assert not counting.called
        run.cluster.stop(run.cluster.hosts["rack1-node0"])
        assert store.status().missing_shards == 2 * missing
        wipe(run, "rack2-node0")
        store.scrub()
        assert store.status().missing_shards == 3 * missing
        store.repair()
        for _ in range(4):
            run.scheduler.sleep(10)
            status = store.status()
        assert status.missing_shards == 2 * missing
        store.delete("key")
        assert store.status().missing_shards < 10
        restart(run, run.cluster.hosts["rack0-node0"], run.cluster.hosts["rack1-node0"])

    with mock.patch.object(census, "MANY_SHARDS", 10):
        play(script)
