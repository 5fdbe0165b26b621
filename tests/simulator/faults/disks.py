"""Faults of the nodes' disks. Those that destroy ask `Tolerance` first."""

import errno
import os
from contextlib import suppress

from rackmsr import RackmsrError
from tests.simulator.faults.catalog import lose_catalog
from tests.simulator.faults.processes import at_any_step
from tests.simulator.faults.strike import fault, names
from tests.simulator.judge import notes
from tests.simulator.judge.violations import Kind

_ERRNOS = (errno.EIO, errno.EACCES, errno.EROFS, errno.EBADMSG, errno.EUCLEAN, errno.EMFILE, errno.EDQUOT)
_OPERATIONS = (
    "open",
    "edit",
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
    _lose_power(strike, everywhere=strike.rng.random() < 0.3)


@fault
def blackout(strike):
    """Power is lost everywhere, and the catalog does not come back."""
    _lose_power(strike, everywhere=True, with_catalog=True)


def _lose_power(strike, *, everywhere, with_catalog=False):
    cluster = strike.cluster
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
        if with_catalog and not strike.run.catalog_is_old:
            strike.run.trace.add("fault", "the catalog does not survive the power cut")
            lose_catalog(strike)
        strike.last(f"power lost: {'everywhere' if everywhere else names(dark)}")
        for host in dark:
            cluster.restart(host)


def _limit(strike, limit, used, text):
    hosts = [host for host in strike.hosts("node") if getattr(host.disk, limit) is None]
    for host in hosts:
        setattr(host.disk, limit, used(host.disk))
    if hosts:
        strike.last(f"{text}: {names(hosts)}", sick=hosts)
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
    stops_writes = (
        share == 1
        and number not in (errno.EDQUOT, errno.EMFILE)
        and {"create", "write", "sync"}.intersection(failing)
    )
    notes.wait_and_expect(strike.run, seconds, hosts if stops_writes else [])
    for host in hosts:
        host.disk.hazards.remove(hazard)


@fault
def bad_files(strike):
    """Some shards' files give an error for whatever is done to them."""
    rng, hosts = strike.rng, strike.hosts("node")
    number = rng.choice([errno.EIO, errno.EACCES, errno.EBADMSG, errno.EUCLEAN])
    found = sorted({name for host in hosts for name in host.disk.files("shards")})
    paths = {f"shards/{name}" for name in rng.sample(found, min(len(found), rng.choice([1, 5, 50])))}

    def hazard(operation, path):
        if path in paths:
            raise OSError(number, os.strerror(number))

    for host in hosts:
        host.disk.hazards.append(hazard)
    if paths:
        strike.last(f"{errno.errorcode[number]} on {len(paths)} files: {names(hosts)}")
    for host in hosts:
        host.disk.hazards.remove(hazard)


@fault
def read_only(strike):
    hosts = strike.hosts("node")
    for host in hosts:
        host.disk.read_only += 1
    strike.last(f"disk is read-only: {names(hosts)}", sick=hosts)
    for host in hosts:
        host.disk.read_only -= 1


@fault
def disk_slow(strike):
    hosts, delay = strike.hosts("node"), strike.rng.uniform(1.0, 3.0)
    for host in hosts:
        host.disk.delays.append(delay)
    strike.last(f"disk takes {delay:.1f} s a job: {names(hosts)}", sick=hosts)
    for host in hosts:
        host.disk.delays.remove(delay)


@fault
def not_mounted(strike):
    swapped = strike.run.operator.swapped
    hosts = [
        h for h in strike.hosts("node") if h.disk.remembered_mount and not h.disk.below and h not in swapped
    ]
    with strike.stopped(hosts if strike.rng.random() < 0.5 else []):
        for host in hosts:
            host.disk.below = host.disk.new_inode(folder=True)
    if hosts:
        strike.last(f"disk is not mounted: {names(hosts)}", sick=hosts)
    for host in hosts:
        if written := host.disk.below.entries:
            strike.run.violate(Kind.STRAY_FILE, f"{host.name} made {min(written)} below its mount point")
        host.disk.below = None


@fault
def swap(strike):
    """As the runbook says."""
    host, operator = strike.rng.choice(strike.cluster.having("node")), strike.run.operator
    if host.disk.below:
        return
    operator.swapped.append(host)
    with suppress(RackmsrError):
        operator.do("eject_node", host.name)
        strike.last(f"the operator has ejected {host.name}")
        if strike.run.tolerance.harm([host.name]):
            host.disk.wipe()
        operator.do("replace_node", host.name)


@fault
def disk_hangs(strike):
    hosts = strike.hosts("node")
    for host in hosts:
        host.disk.hangs += 1
    strike.last(f"disk hangs: {names(hosts)}", sick=hosts)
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
    # One that dies before it has been added is simply taken out of the configuration.
    if not leaving and host not in strike.run.operator.joining and strike.run.tolerance.harm([host.name]):
        strike.fired(f"dead for good: {host.name}")
        strike.cluster.stop(host)
        leaving.append(host.name)
