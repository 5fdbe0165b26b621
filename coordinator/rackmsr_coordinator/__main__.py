"""Runs a coordinator, as RACKMSR_SETTINGS says."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from rackmsr_codec import kernel
from rackmsr_coordinator.assembly import coordinating
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.engines import open_engine
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto.access import Tokens
from rackmsr_proto.rpc.channels import read_token
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime import process
from rackmsr_proto.runtime.clock import SYSTEM_CLOCK
from rackmsr_proto.runtime.randomness import SYSTEM_RANDOMNESS
from rackmsr_proto.v1.settings_pb2 import Settings

log = logging.getLogger("rackmsr_coordinator")


@asynccontextmanager
async def _role(settings: Settings, peers: Peers) -> AsyncIterator[Handlers]:
    scheme = Scheme.from_settings(settings)
    scheme.code.encoder()  # Compiled now, not during the first put.
    log.info("arithmetic runs on the %s path", kernel.active_path())
    tokens = Tokens(*map(read_token, (settings.coordinator.client_token_file, settings.cluster_token_file)))
    with closing(Database(open_engine(settings.coordinator.catalog_url), SYSTEM_CLOCK)) as catalog:
        async with coordinating(
            settings, tokens, scheme, catalog, peers, SYSTEM_CLOCK, SYSTEM_RANDOMNESS
        ) as handlers:
            yield handlers


if __name__ == "__main__":
    process.run(_role)
