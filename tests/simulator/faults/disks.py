"""Faults of the nodes' disks. Those that destroy ask `Tolerance` first."""

import errno
import os

from tests.simulator.faults.processes import at_any_step
from tests.simulator.faults.strike import fault, names

_ERRNOS = (errno.EIO, errno.EACCES, errno.EROFS, errno.EBADMSG, errno.EUCLEAN, errno.EMFILE, errno.EDQUOT)
_OPERATIONS = (
    "open",
    "read",
    "create",
    "write",
    "sync",
    "rename",
    "remove",
    "sync_folder",
    "names",
    "status",
)


@fault
def power_loss(strike):
    cluster = strike.cluster
    everywhere = strike.rng.random() < 0.3
    dark = []

    def cut(first):
        for host in list(cluster.hosts.values()) if everywhere else [first]:
            if host not in dark:
                dark.append(host)
                cluster.stop(host)
                if host.disk:
                    host.disk.lose_power(strike.rng)
                elif host.role == "coordinator" and strike.run.setup.coordinators == 1:
                    cluster.catalog.lose_power()

    if at_any_step(strike, cut):
        strike.last(f"power lost: {'everywhere' if everywhere else names(dark)}")
        for host in dark:
            cluster.restart(host)


def _limit(strike, limit, used, text):
    hosts = [host for host in strike.hosts("node") if getattr(host.disk, limit) is None]
    for host in hosts:
        setattr(host.disk, limit, used(host.disk))
    if hosts:
        strike.last(f"{text}: {names(hosts)}")
    for host in hosts:
        setattr(host.disk, limit, None)


@fault
def disk_full(strike):
    _limit(strike, "byte_limit", lambda disk: disk.used_bytes(), "disk full")


@fault
def no_inodes(strike):
    _limit(strike, "inode_limit", lambda disk: len(list(disk.inodes())), "out of inodes")


@fault
def disk_errors(strike):
    rng, hosts = strike.rng, strike.hosts("node")
    number, share, seconds = rng.choice(_ERRNOS), rng.choice([0.1, 1.0]), strike.seconds()
    failing, hits = rng.sample(_OPERATIONS, rng.randint(1, 3)), []

    def hazard(operation, path):
        if operation in failing and rng.random() < share:
            if not hits:
                what = f"{errno.errorcode[number]} on {share:.0%} of {', '.join(failing)}"
                strike.fired(f"{what}: {names(hosts)}, for up to {seconds:,.1f} s")
            hits.append(path)
            raise OSError(number, os.strerror(number))

    for host in hosts:
        host.disk.hazards.append(hazard)
    strike.run.wait(seconds)
    for host in hosts:
        host.disk.hazards.remove(hazard)


@fault
def disk_hangs(strike):
    hosts = strike.hosts("node")
    for host in hosts:
        host.disk.hangs += 1
    strike.last(f"disk hangs: {names(hosts)}")
    for host in hosts:
        host.disk.hangs -= 1


def _harmable(strike):
    hosts = strike.hosts("node")
    while hosts and not strike.run.tolerance.harm([host.name for host in hosts]):
        hosts.pop()
    return hosts


@fault
def rot(strike):
    for host in _harmable(strike):
        journal = {name: file for name, file in host.disk.root.entries.items() if name.startswith("journal")}
        files = strike.rng.choice([host.disk.files("shards"), journal])
        if files := {name: file for name, file in files.items() if file.data.strip(b"\0")}:
            name = strike.rng.choice(sorted(files))
            data = bytearray(files[name].data)
            data[strike.rng.randrange(len(data.rstrip(b"\0")))] ^= 1 << strike.rng.randrange(8)
            files[name].data = files[name].synced = bytes(data)
            strike.fired(f"a bit flips in {name} on {host.name}")


@fault
def wipe(strike):
    if hosts := _harmable(strike):
        strike.fired(f"wiped: {names(hosts)}")
        with strike.stopped(hosts if strike.rng.random() < 0.5 else []):
            for host in hosts:
                host.disk.wipe()


@fault
def old_disk(strike):
    host = strike.rng.choice(strike.cluster.having("node"))
    copy, age = host.disk.copy(), strike.seconds()
    if strike.run.wait(age) and strike.run.tolerance.harm([host.name], old_copy=True):
        strike.fired(f"restored from a copy {age:,.1f} s old: {host.name}")
        with strike.stopped([host]):
            host.disk.root = copy


@fault
def dead_node(strike):
    host, leaving = strike.rng.choice(strike.cluster.having("node")), strike.run.operator.leaving
    if not leaving and strike.run.tolerance.harm([host.name]):
        strike.fired(f"dead for good: {host.name}")
        strike.cluster.stop(host)
        leaving.append(host.name)
