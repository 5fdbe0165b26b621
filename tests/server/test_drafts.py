"""Messages that are filled in place are ordinary protobuf, and never change once they are given out."""

import os

from rackmsr_proto.frames import unpack
from rackmsr_proto.v1.node_pb2 import ReadReply
from rackmsr_server.drafts import Drafts


def test_messages_that_grow_shrink_and_are_kept_all_parse_to_what_was_put_in():
    drafts, made = Drafts(), []
    for sizes in ([1], [3 << 20], [], [127, 1], [5, 70_000, 5], [128], [128], [128], [1 << 21]):
        pieces = list(map(os.urandom, sizes))
        for piece in pieces:
            with drafts.extend(len(piece)) as room:
                room[:] = piece
        made.append((drafts.finish(ReadReply(read_bytes=sum(sizes))), b"".join(pieces)))
    for raw, data in made:
        assert ReadReply.FromString(raw) == ReadReply(data=data, read_bytes=len(data))
        assert unpack(ReadReply, raw).data == data
