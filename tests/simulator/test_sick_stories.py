"""Trouble that takes long to show, or whose bounds in seconds only virtual time can hold a test to."""

from unittest import mock

import pytest

from rackmsr_coordinator.catalog.files import queue
from rackmsr_coordinator.objects.budget import Budget
from rackmsr_proto import limits
from tests.simulator.test_stories import LARGE, SMALL, idle, lose_catalog, play, restart
from tests.simulator.world.network import Port


def kinds(store):
    return {each.kind for each in store.status().conditions}


def seconds_of(run, work, *arguments):
    started = run.scheduler.now
    work(*arguments)
    return run.scheduler.now - started


@pytest.mark.parametrize("data", [SMALL, LARGE * 8], ids=["small", "large"])
@pytest.mark.parametrize("victim", range(0, 8, 3))
def test_a_hung_disk_costs_a_call_under_3_s_and_nothing_once_it_is_marked(data, victim):
    def script(run, store):
        def costs():
            return [seconds_of(run, store.get, "old"), seconds_of(run, store.put, "new", data)]

        def extra_costs():
            return [cost - usual for cost, usual in zip(costs(), healthy, strict=True)]

        store.put("old", data)
        store.pack()
        healthy, disk, hung_at = costs(), run.cluster.having("node")[victim].disk, run.scheduler.now
        disk.hangs += 1
        while "disk-hung" not in kinds(store):
            assert max(extra_costs()) < 3
            run.scheduler.sleep(1)
        assert run.scheduler.now < hung_at + 30
        for _ in range(10):
            assert max(extra_costs()) < 0.1
            run.scheduler.sleep(3)
        disk.hangs -= 1

    play(script)


def test_status_and_metrics_answer_within_5_s_whatever_is_broken():
    def script(run, store):
        nodes, coordinators = run.cluster.having("node"), run.cluster.having("coordinator")
        store.put("key", LARGE)
        nodes[0].disk.hangs += 1
        nodes[1].process.freeze()
        for frozen in coordinators:
            frozen.process.freeze()
            for run.cluster.catalog.is_down in (True, False):
                assert max(seconds_of(run, store.status), seconds_of(run, store.metrics)) < 5
            frozen.process.thaw()
        nodes[0].disk.hangs -= 1
        nodes[1].process.thaw()

    play(script, coordinators=2)


def test_a_clock_that_was_a_year_ahead_postpones_no_scrub_repair_or_collection():
    def script(run, store):
        [coordinator], nodes = run.cluster.having("coordinator"), run.cluster.having("node")
        store.put("kept", LARGE)
        kept = set(nodes[1].disk.files("shards"))
        store.put("deleted", LARGE)
        deleted = set(nodes[1].disk.files("shards")) - kept
        coordinator.clock.offset += 365 * 86_400
        store.delete("deleted")
        nodes[0].disk.wipe()
        run.scheduler.sleep(20)
        coordinator.clock.offset = 0
        file = nodes[1].disk.files("shards")[name := min(kept)]
        sound, file.data = file.data, b"?" + file.data[1:]
        idle(run, 800)
        assert not deleted & set(nodes[1].disk.files("shards")) and nodes[0].disk.files("shards")
        assert nodes[1].disk.files("shards")[name].data == sound

    play(script, auto_repair=True, repair_delay_seconds=60, scrub_interval_seconds=600)


def test_a_dead_node_with_no_spare_is_not_planned_again_and_again():
    def script(run, store):
        store.put("key", LARGE)
        run.cluster.stop(host := run.cluster.having("node")[0])
        store.put("written without it", LARGE)
        run.scheduler.sleep(60)
        with mock.patch.object(queue, "claim", side_effect=queue.claim) as claim:
            run.scheduler.sleep(300)
        assert not claim.called and kinds(store) == {"no-spare-node"}
        spare = run.cluster.add_node(host.rack).name
        run.scheduler.sleep(1)
        store.add_nodes(host.rack, {spare: spare})
        run.scheduler.sleep(30)
        assert store.status().health == "healthy"
        restart(run, host)

    play(script, auto_repair=True, repair_delay_seconds=5)


def test_a_restarted_coordinator_that_sees_no_node_lets_its_claims_go():
    def script(run, store):
        store.put("key", LARGE)
        cluster, nodes, claimants = run.cluster, run.cluster.having("node"), []

        def cut_off(call):
            claimants.append(host := cluster.hosts[call.caller.name])
            cluster.network.barred.update((host.name, node.name) for node in nodes)
            cluster.stop(host)
            cluster.restart(host)
            call.sever("connection reset")

        cluster.network.traps.append(("Rebuild", cut_off))
        nodes[0].disk.wipe()
        run.scheduler.sleep(90)
        assert claimants and nodes[0].disk.files("shards")
        cluster.network.barred.clear()
        run.scheduler.sleep(10)

    play(script, auto_repair=True, repair_delay_seconds=0, coordinators=2)


def test_what_the_catalog_did_not_know_is_not_held_against_a_dead_node():
    def script(run, store):
        [coordinator], old = run.cluster.having("coordinator"), run.cluster.catalog.copy()
        store.put("key", LARGE)
        run.cluster.stop(coordinator)
        run.cluster.catalog.restore(old)
        restart(run, coordinator)
        assert "catalog-behind" in kinds(store)
        run.cluster.stop(host := run.cluster.having("node")[0])
        store.recover_catalog()
        assert "catalog-behind" not in kinds(store)
        restart(run, host)

    play(script)


def test_a_file_that_does_not_say_what_it_is_has_a_way_out():
    def script(run, store):
        store.uploads.put_part("open", store.uploads.create("open").upload_id, 1, b"part")
        for host in run.cluster.having("node"):
            for file in host.disk.files("shards").values():
                file.data = file.data[:-1]
        lose_catalog(run)
        assert store.recover_catalog().orphan_segments == 1
        assert "--discard-orphans" in store.status().notes[0]
        store.recover_catalog(discard_orphans=True)
        assert not kinds(store)

    play(script)


def test_old_uploads_work_that_keeps_failing_and_certificates_are_noted():
    def script(run, store):
        [coordinator], nodes = run.cluster.having("coordinator"), run.cluster.having("node")
        upload = store.uploads.create("open").upload_id
        coordinator.clock.offset += 2 * 86_400
        assert kinds(store) == {"uploads-old"}
        store.uploads.abort("open", upload)

        for days, expected in ((31, set()), (29, {"certificate-ending"}), (-1, {"certificate-ended"})):
            with mock.patch.object(Port, "certificate_end", coordinator.clock.time() + days * 86_400):
                assert kinds(store) == expected
                assert "\nrackmsr_certificate_end_timestamp_seconds 1" in store.metrics()
        coordinator.clock.offset = 0

        def refuse_shards(operation, path):
            if operation == "rename" and not path.endswith("probe"):
                raise OSError(5, "Input/output error")

        for host in nodes:
            host.disk.hazards.append(refuse_shards)
        store.put("small", bytes(500))
        run.scheduler.sleep(120)
        assert any(note.startswith("packing has been failing") for note in store.status().notes)
        for host in nodes:
            host.disk.hazards.clear()

    play(script)


def test_disks_that_stall_together_are_waited_for():
    def script(run, store):
        def stall(by):
            for host in run.cluster.having("node"):
                host.disk.hangs += by

        store.put("key", LARGE)
        stall(1)
        run.scheduler.after(6, stall, -1)
        assert store.get("key") == LARGE

    play(script)


def test_slow_uploaders_beyond_the_budget_take_turns_and_let_others_through():
    def script(run, store):
        def upload(number):
            def source():
                for _ in range(24):
                    run.scheduler.sleep(1.5)
                    yield bytes(1024)

            sizes.append(run.cluster.client(f"slow{number}").put(f"slow{number}", source()).size)

        def note_use(budget, *arguments):
            resize(budget, *arguments)
            uses.append(budget.used)

        sizes, uses, resize = [], [], Budget._set
        store.put("small", SMALL)
        with mock.patch.object(Budget, "_set", note_use):
            for number in range(9):
                run.start(upload, number)
            for _ in range(20):
                assert seconds_of(run, store.get, "small") < 3
                run.scheduler.sleep(10)
        assert sizes == [24 * 1024] * 9
        assert limits.STREAM_MEMORY_BYTES * 3 / 4 < max(uses) < limits.STREAM_MEMORY_BYTES * 3 / 2

    play(script)
