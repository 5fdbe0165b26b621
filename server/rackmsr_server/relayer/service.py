"""The Relayer service."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, suppress

from rackmsr_codec import kernel
from rackmsr_proto.errors import InvalidArgument, PeerFault
from rackmsr_proto.frames import Frame
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.peer_pb2 import Endpoint, Fault, PingReply, PingRequest
from rackmsr_proto.v1.relayer_pb2 import FinishRequest, HelpRequest, RebuildProgress, RebuildRequest
from rackmsr_server.relayer.helper import help_host
from rackmsr_server.relayer.host import Rebuild
from rackmsr_server.relayer.orders import host_jobs
from rackmsr_server.relayer.partner import finish_for_host

log = logging.getLogger(__name__)

# If the host dies, the ledger lacks at most this much of its traffic.
_PROGRESS_SECONDS = 0.5
# Within the time that the coordinator gives its own ping.
_REACH_SECONDS = 1.5


class Relayer:
    def __init__(self, name: str, rack: str, peers: Peers, clock: Clock) -> None:
        self._name = name
        self._rack = rack
        self._clock = clock
        self._peers = peers
        log.info("arithmetic runs on the %s path", kernel.active_path())

    def handlers(self) -> Handlers:
        return {
            methods.PING: self.ping,
            methods.HELP: self.help,
            methods.FINISH: self.finish,
            methods.REBUILD: self.rebuild,
        }

    async def ping(self, request: PingRequest) -> PingReply:
        async def is_reached(endpoint: Endpoint) -> bool:
            with suppress(PeerFault):
                await self._peers.get(endpoint).ping(_REACH_SECONDS)
                return True
            return False

        if not all(each.address for each in request.reach):
            raise InvalidArgument("a peer to reach needs an address")
        reached = await asyncio.gather(*map(is_reached, request.reach))
        return PingReply(
            certificate_end=self._peers.network.certificate_end,
            unreached=[each.name for each, found in zip(request.reach, reached, strict=True) if not found],
        )

    async def help(self, request: HelpRequest) -> AsyncIterator[bytes]:
        try:
            async with aclosing(help_host(request, self._peers, self._rack)) as replies:
                async for reply in replies:
                    yield reply
        except PeerFault as error:
            self._sign(error.fault)
            raise

    async def finish(self, frames: AsyncIterator[Frame[FinishRequest]]) -> AsyncIterator[RebuildProgress]:
        async with aclosing(finish_for_host(frames, self._peers, self._rack)) as replies:
            async for reply in replies:
                if reply.HasField("fault"):
                    self._sign(reply.fault)
                yield reply

    async def rebuild(self, request: RebuildRequest) -> AsyncIterator[RebuildProgress]:
        jobs = await asyncio.to_thread(host_jobs, request)
        rebuild = Rebuild(request, jobs, self._peers, self._rack, self._clock)
        task = asyncio.create_task(rebuild.run())
        try:
            while not (await asyncio.wait([task], timeout=_PROGRESS_SECONDS))[0]:
                yield rebuild.progress()
            last = rebuild.progress()
            last.finished_jobs, fault = task.result()
            log.info("rebuilt shards of %d of %d segments", last.finished_jobs, len(request.jobs))
            if fault is not None:
                log.warning("%s", fault.message)
                last.fault.CopyFrom(fault)
                self._sign(last.fault)
            yield last
        finally:
            task.cancel()

    def _sign(self, fault: Fault) -> None:
        """It may as well be this relayer that cannot call out, so the coordinator must know who says so."""
        fault.witness = fault.witness or self._name
