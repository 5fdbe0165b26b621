"""The hosts of a simulated cluster, and how the product's roles are started on them."""

import asyncio
from contextlib import ExitStack, asynccontextmanager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from unittest import mock

from rackmsr import Client, RackmsrError, _sending
from rackmsr._direct.doors import Doors
from rackmsr._transport import Transport
from rackmsr_codec import Code
from rackmsr_coordinator.assembly import coordinating
from rackmsr_coordinator.catalog.files import queue
from rackmsr_coordinator.catalog.keys import records
from rackmsr_coordinator.journal import backlog
from rackmsr_coordinator.objects import direct
from rackmsr_coordinator.repair import orders
from rackmsr_coordinator.scheme import Scheme
from rackmsr_coordinator.upkeep import expirer
from rackmsr_proto import geometry, lifecycle, limits
from rackmsr_proto.access import Tokens
from rackmsr_proto.names import relayer_name
from rackmsr_proto.rpc import streams
from rackmsr_proto.rpc.chores import Chores
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import behaviour
from rackmsr_proto.v1.settings_pb2 import Settings
from rackmsr_server.node import disk as node_disk
from rackmsr_server.node import journal_file
from rackmsr_server.node.service import Node
from rackmsr_server.relayer.service import Relayer
from tests.simulator.world.catalog import Catalog, Session
from tests.simulator.world.disk import Disk, Mount
from tests.simulator.world.network import BlockingLine, Dialer, Network, Port
from tests.simulator.world.scheduler import Clock, Process

CHUNK_BYTES = 1024
TOKENS = Tokens("client", "cluster")
# Sizes shrink, so that a few kilobytes make many messages, stripes and segments.
_SIZES = [
    (geometry, "PAGE_BYTES", 128),
    (geometry, "_USUAL_PIECE_BYTES", 1),
    (limits, "PIECE_BYTES", 2048),
    (limits, "SMALL_BYTES", 700),
    (limits, "SMALL_OBJECT_BYTES", 600),
    (limits, "DIRECT_BYTES", 300),
    (direct, "_LEGS", 2),
    (limits, "BUNDLE_BYTES", 1500),
    (limits, "STREAM_MEMORY_BYTES", 48 << 10),
    (node_disk, "_COUNTED_AT_ONCE", 12),
    (records, "RECORD_WEIGHT", 64),
    (backlog, "PACK_WEIGHT", 6000),
    (backlog, "MOST_WEIGHT", 18_000),
    (journal_file, "RESERVE_BYTES", 8192),
    (queue, "_BATCH_SHARD_BYTES", 8192),
    (orders, "_ORDER_SHARD_BYTES", 4096),
    (streams, "BATCH_BYTES", 1024),
    (_sending, "_CHUNK_BYTES", CHUNK_BYTES),
    # The only times that are changed are those of lifecycle rules.
    (lifecycle, "DAY_SECONDS", 60),
    (expirer, "TICK_SECONDS", 15.0),
    (expirer, "PASS_SECONDS", 45.0),
]
_CLUSTER_ID = "simulated"
_RESTART_SECONDS = 2.0
_CLIENT_RETRY_SECONDS = 2.0


@contextmanager
def small_sizes():
    with ExitStack() as stack:
        for module, name, value in _SIZES:
            stack.enter_context(mock.patch.object(module, name, value))
        yield


@asynccontextmanager
async def _serving(starting):
    yield (await starting).handlers()


@cache
def _code(profile):
    return Code(*profile)


@dataclass(eq=False)
class Host:
    name: str
    role: str
    clock: Clock
    rack: str = ""
    disk: Disk | None = None
    process: Process | None = None
    # How many faults keep it from running.
    outages: int = 0
    lives: int = 0


class Cluster:
    def __init__(self, setup, scheduler, rng_for, trace):
        self.setup = setup
        self.network = Network(scheduler, rng_for("network"))
        self.catalog = Catalog()
        # Those that the configuration names.
        self.hosts = {}
        self.on_remove = lambda node, path: None
        self._scheduler = scheduler
        self._rng_for = rng_for
        self._trace = trace
        self._nodes_made = {}
        self._all_processes = []
        self.scheme = Scheme.from_settings(self._settings("coordinator"))

    def start(self):
        racks, nodes_per_rack = self.setup.profile[:2]
        for _ in range(racks + self.setup.spare_racks):
            self.add_rack(nodes_per_rack + self.setup.spare_nodes)
        for number in range(self.setup.coordinators):
            self._add(f"coordinator{number}", "coordinator")

    def having(self, role):
        return [host for host in self.hosts.values() if host.role == role]

    def relayers_of(self, rack):
        return [relayer_name(rack, number) for number in range(self.setup.relayers)]

    def add_rack(self, nodes):
        rack = f"rack{len(self._nodes_made)}"
        self._nodes_made[rack] = 0
        for name in self.relayers_of(rack):
            self._add(name, "relayer", rack)
        return [self.add_node(rack) for _ in range(nodes)]

    def add_node(self, rack):
        name = f"{rack}-node{self._nodes_made[rack]}"
        self._nodes_made[rack] += 1
        disk = Disk(name)
        disk.on_remove = lambda path: self.on_remove(name, path)
        return self._add(name, "node", rack, disk)

    def remove(self, name):
        """A node or a rack that has been drained."""
        for host in list(self.hosts.values()):
            if name in (host.name, host.rack):
                self.stop(self.hosts.pop(host.name))

    def stop(self, host):
        """SIGKILL. It stays down until `restart`."""
        host.outages += 1
        self._kill(host)

    def restart(self, host):
        host.outages -= 1
        self._boot(host)

    def client(self, name, token=TOKENS.client, *, direct_reads=True):
        rng = self._rng_for(f"machine {name}")
        process = self._new_process(name, rng)
        names = [host.name for host in self.having("coordinator")]
        rng.shuffle(names)
        lines = {each: BlockingLine(self.network, process, each, token) for each in names}
        client = Client.__new__(Client)
        clock = Clock(self._scheduler)
        doors = Doors(Dialer(self.network, process), clock) if direct_reads else None
        client._use(Transport(lines, _CLIENT_RETRY_SECONDS, clock, rng, doors))
        return client

    def close(self):
        for process in self._all_processes:
            process.kill()
        for process in self._all_processes:
            process.dispose()

    def _add(self, name, role, rack="", disk=None):
        clock = Clock(self._scheduler, uptime=self._rng_for(f"uptime {name}").randrange(100_000))
        host = self.hosts[name] = Host(name, role, clock, rack, disk)
        self._boot(host)
        return host

    def _new_process(self, name, rng):
        process = self.network.processes[name] = Process(name, self._scheduler, rng)
        self._all_processes.append(process)
        return process

    def _kill(self, host):
        if host.process.alive:
            host.process.kill()
            self.network.on_death(host.process)

    def _boot(self, host):
        if host.outages or (host.process and host.process.alive):
            return
        host.lives += 1
        host.process = self._new_process(host.name, self._rng_for(f"threads {host.name} {host.lives}"))
        host.process.disk = host.disk
        host.process.create_task(self._live(host, host.process))

    async def _live(self, host, process):
        try:
            async with self._role(host, process) as handlers:
                process.behaviours = {method: behaviour(method, h) for method, h in handlers.items()}
                await asyncio.Event().wait()
        except (RackmsrError, OSError) as error:
            self._trace.add("log", f"{host.name} cannot run: {error}")
            self._kill(host)
            self._scheduler.after(_RESTART_SECONDS, self._boot, host)
        except Exception as error:
            process.call_exception_handler({"handle": None, "exception": error})

    def _role(self, host, process):
        randomness = self._rng_for(f"randomness {host.name} {host.lives}")
        peers = Peers(Port(self.network, process), Chores().spawn)
        if host.role == "relayer":
            return nullcontext(Relayer(host.name, host.rack, peers, host.clock).handlers())
        if host.role == "node":
            settings = Settings(name=host.name, cluster_id=_CLUSTER_ID)
            peers.door_address = f"{host.name}:{host.lives}"
            return _serving(Node.start(settings, Mount(host.disk, process), peers, host.clock, randomness))
        session = Session(self.catalog, process, host.clock)
        return coordinating(
            self._settings(host.name), TOKENS, self.scheme, session, peers, host.clock, randomness
        )

    def _settings(self, name):
        setup, code = self.setup, _code(self.setup.profile)
        profile = code.profile
        stripe_bytes = geometry.Geometry.for_code(profile.k, code.subpacketization).stripe_bytes
        racks = [
            {
                "name": rack,
                "relayer_address": self.relayers_of(rack)[0],
                "more_relayer_addresses": self.relayers_of(rack)[1:],
                "nodes": [
                    {"name": node.name, "rack": node.rack, "address": node.name}
                    for node in self.having("node")
                    if node.rack == rack
                ],
            }
            for rack in dict.fromkeys(relayer.rack for relayer in self.having("relayer"))
        ]
        stored = {f: getattr(profile, f) for f in ("racks", "nodes_per_rack", "k", "helpers", "family")}
        own = {
            "address": name,
            "profile": {**stored, "coefficients": bytes(code.coefficients)},
            "racks": racks,
            "write_quorum": setup.write_quorum,
            "segment_bytes": setup.stripes_per_segment * stripe_bytes,
            "auto_repair": setup.auto_repair,
            "repair_delay_seconds": setup.repair_delay_seconds,
            "scrub_bytes_per_second": 10 << 20 if setup.scrub_interval_seconds else 0,
            "scrub_interval_seconds": setup.scrub_interval_seconds,
        }
        return Settings(name=name, cluster_id=_CLUSTER_ID, coordinator=own)
