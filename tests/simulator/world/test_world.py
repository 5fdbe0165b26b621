"""The stand-ins behave as what they stand in for."""

import asyncio
import random
from contextlib import closing

import pytest

from rackmsr_server.node.local_files import LocalFiles
from tests.simulator.world.disk import Disk, Mount
from tests.simulator.world.scheduler import Dead, Process, Scheduler


def process(scheduler=None):
    return Process("process", scheduler or Scheduler(), random.Random(0))


def store(files, path, data, *, sync=False):
    with closing(files.create(path)) as file:
        file.append(data)
        if sync:
            file.sync()


@pytest.mark.parametrize("real", [True, False], ids=["real", "simulated"])
def test_both_file_systems_keep_one_contract(real, tmp_path):
    files = LocalFiles(tmp_path / "data") if real else Mount(Disk("disk"), process())
    assert files.claim()
    for _ in range(2):
        files.make_folder("folder")
        files.remove("folder/absent")
    store(files, "new", b"abcdef")
    store(files, "folder/old", b"x")
    with pytest.raises(FileExistsError):
        files.create("new")
    with closing(files.open("folder/old")) as replaced:
        files.rename("new", "folder/old")
        assert replaced.read(0, 9) == b"x"
    with closing(files.open("folder/old")) as file:
        assert (file.size(), file.read(4, 9)) == (6, b"ef")
    assert (files.status("new"), files.status("folder/old").size) == (None, 6)
    assert list(files.names("folder")) == ["old"]
    for offset, data in ((0, b"abcd"), (1, b"X"), (6, b"Y")):
        with closing(files.edit("edited")) as file:
            file.write(offset, data)
    with closing(files.edit("edited")) as file:
        assert file.read(0, 9) == b"aXcd\0\0Y"
        file.truncate(2)
        assert (file.size(), file.read(0, 9)) == (2, b"aX")
    for attempt in (files.open, files.sync_folder, lambda path: files.create(f"{path}/file")):
        with pytest.raises(FileNotFoundError):
            attempt("absent")


def test_a_power_cut_keeps_what_was_synced_and_may_lose_or_tear_the_rest():
    unsynced_bytes, unsynced_name = set(), set()
    for seed in range(300):
        disk = Disk("disk")
        files = Mount(disk, process())
        store(files, "safe", b"ab", sync=True)
        store(files, "bytes", b"a" * 128 + b"b")
        files.sync_folder("")
        store(files, "name", b"ab", sync=True)
        disk.lose_power(random.Random(seed))
        assert files.open("safe").read(0, 9) == b"ab"
        unsynced_bytes.add(files.open("bytes").read(127, 9))
        unsynced_name.add(files.status("name") is None)
    assert unsynced_bytes == {b"", b"ab", b"a\0", b"\0b", b"\0\0"}
    assert unsynced_name == {True, False}


def test_a_killed_process_cannot_touch_its_disk():
    owner = process()
    files = Mount(Disk("disk"), owner)
    files.disk.operations.arm(1, owner.kill)
    with pytest.raises(Dead):
        store(files, "file", b"ab")
    assert files.disk.root.entries["file"].data == b""


def test_one_process_is_frozen_and_another_killed_while_a_third_goes_on():
    scheduler, seen = Scheduler(), []
    frozen, killed, third = (process(scheduler) for _ in range(3))

    async def tick(name):
        try:
            await asyncio.sleep(10)
        finally:
            seen.append((name, round(scheduler.now)))

    for name, each in {"frozen": frozen, "killed": killed, "third": third}.items():
        each.create_task(tick(name))
    scheduler.at(5, frozen.freeze)
    scheduler.at(5, killed.kill)
    scheduler.at(3600, frozen.thaw)
    while len(seen) < 2:
        scheduler.step()
    assert seen == [("third", 10), ("frozen", 3600)]
    killed.dispose()
