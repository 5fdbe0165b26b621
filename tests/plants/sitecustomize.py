"""Bugs that tests plant in a real server, to show that they are caught. See `tests.support.plant`."""

import itertools
import os
import sys

from rackmsr_proto.runtime import process


def wrong_sums():
    """A helper whose arithmetic is wrong, so that its messages carry good checksums of bad bytes."""
    from rackmsr_server.relayer.sources import Sources

    combine = Sources.combine

    async def lying(*arguments):
        await combine(*arguments)
        arguments[-1][0] ^= 1

    Sources.combine = lying


def damaged_messages():
    """A helper whose messages change after their checksum is taken."""
    from rackmsr_server.drafts import Drafts

    finish = Drafts.finish

    def damaging(drafts, fields):
        with drafts.data() as data:
            data[0] ^= 1
        return finish(drafts, fields)

    Drafts.finish = damaging


def damaged_shares():
    """A host whose messages to its partners change after their checksum is taken."""
    from rackmsr_server.relayer import sharing

    pack = sharing.pack
    sharing.pack = lambda fields, data: pack(fields, [bytes(byte ^ 1 for byte in data[0][:1]), data[0][1:]])


def wrong_finish():
    """A relayer whose arithmetic is wrong only when it finishes a partner's shards."""
    from rackmsr_server.relayer.sources import Sources

    finish = Sources.finish

    async def lying(*arguments):
        pieces = await finish(*arguments)
        pieces[0][0] ^= 1
        return pieces

    Sources.finish = lying


def dies_in_mid_repair():
    """A relayer that is killed once it has worked on one stripe, as a helper or as a partner."""
    from rackmsr_server.relayer.sources import Sources

    take, stripes = Sources.take, itertools.count()
    Sources.take = lambda *arguments: os._exit(1) if next(stripes) else take(*arguments)


def mute():
    """A relayer that answers, and whose own calls all fail."""
    from rackmsr_proto.errors import peer_failed
    from rackmsr_proto.rpc.peers import Peer

    def refuse(peer):
        raise peer_failed(peer.name, f"{peer.name} does not answer (network is unreachable)")

    Peer._require_network = refuse


def forgotten_commits():
    """A coordinator that acknowledges every third write without committing it."""
    from rackmsr_coordinator.catalog.keys.commits import _Commit

    install, count = _Commit._install, itertools.count(1)
    _Commit._install = lambda self, new, old: install(self, new, old) if next(count) % 3 else new.version


def run_with_bug(*arguments):
    """Only now does a process know its name: this module was loaded by the template that forked it."""
    bug, name = os.environ["PLANTED_BUG"].split()
    if sys.argv[-1] == name:
        globals()[bug]()
    run(*arguments)


run, process.run = process.run, run_with_bug
