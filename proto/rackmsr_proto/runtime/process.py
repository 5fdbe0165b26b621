"""The life of a server process: settings, logging, signals."""

import asyncio
import gc
import logging
import os
import resource
import signal
import sys
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

import grpc
import uvloop
from google.protobuf import json_format

from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.rpc import methods, tls
from rackmsr_proto.rpc.chores import Chores
from rackmsr_proto.rpc.door_server import open_door
from rackmsr_proto.rpc.grpc_network import GrpcNetwork
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import Handlers, check_exposure, start_server
from rackmsr_proto.runtime.logs import start_logging
from rackmsr_proto.runtime.tuning import tune
from rackmsr_proto.v1.settings_pb2 import Settings

log = logging.getLogger(__name__)

Role = Callable[[Settings, Peers], AbstractAsyncContextManager[Handlers]]

_STOP_GRACE_SECONDS = 2.0
_OPEN_FILES = 16_384


def run(role: Role) -> None:
    """Serve until SIGTERM or SIGINT. SIGUSR1 cuts the process off from the network, and SIGUSR2 ends that."""
    try:
        settings = json_format.Parse(os.environ.pop("RACKMSR_SETTINGS"), Settings())
    except (KeyError, json_format.ParseError):
        sys.exit("RACKMSR_SETTINGS is missing or malformed. Start a role with `rackmsr serve`")
    tune()
    start_logging(settings.name)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < _OPEN_FILES:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (_OPEN_FILES if hard < 0 else min(hard, _OPEN_FILES), hard)
        )
    try:
        check_exposure(settings)
        tls.of_role(settings)  # The first reading, off the event loop.
        uvloop.run(_serve(role, settings))
    except (RackmsrError, OSError) as error:
        sys.exit(f"{settings.name} cannot run: {error}")


async def _serve(role: Role, settings: Settings) -> None:
    signals: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2):
        asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
    chores = Chores()
    peers = Peers(GrpcNetwork(settings, chores.spawn), chores.spawn)
    try:
        async with role(settings, peers) as handlers:
            servers = await _listen(settings, handlers, peers)
            gc.freeze()  # What is loaded by now stays, and need not be walked again.
            log.info("serving on %s", settings.listen)
            while (received := await signals.get()) in (signal.SIGUSR1, signal.SIGUSR2):
                if peers.isolated == (received == signal.SIGUSR1):
                    continue
                peers.isolated = not peers.isolated
                log.warning("isolated" if peers.isolated else "no longer isolated")
                if peers.isolated:
                    await asyncio.gather(*(server.stop(None) for server in servers))
                else:
                    servers = await _listen(settings, handlers, peers)
            await asyncio.gather(*(server.stop(_STOP_GRACE_SECONDS) for server in servers))
            chores.cancel()  # Before the role lets go of what they use.
    finally:
        chores.cancel()
        await peers.close()
    log.info("stopped")


async def _listen(settings: Settings, handlers: Handlers, peers: Peers) -> list[grpc.aio.Server]:
    own = dict(handlers)
    fetch = own.pop(methods.FETCH, None)
    # The door first, so that the first ping tells of it.
    doors = []
    if fetch:
        door, peers.door_address = await open_door(settings, fetch)
        doors.append(door)
    return [*doors, await start_server(settings, own)]
