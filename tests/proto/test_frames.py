import pytest
from google.protobuf.message import DecodeError
from hypothesis import given
from hypothesis import strategies as st

from rackmsr_proto.frames import pack, unpack
from rackmsr_proto.v1.node_pb2 import ReadReply


@pytest.mark.parametrize("size", [0, 1, 127, 128, 16383, 16384, 1 << 21])
def test_a_frame_is_ordinary_protobuf(size):
    data = bytes(index % 251 for index in range(size))
    raw = pack(ReadReply(read_bytes=7), [data[:5], memoryview(data)[5:]])
    assert ReadReply.FromString(raw) == ReadReply(data=data, read_bytes=7)
    frame = unpack(ReadReply, raw)
    assert (frame.data, frame.fields.read_bytes, frame.wire_bytes) == (data, 7, len(raw) + 5)
    assert frame.data.obj is raw


def test_fields_may_come_in_any_order():
    raw = ReadReply(read_bytes=7).SerializeToString() + ReadReply(data=b"late").SerializeToString()
    assert unpack(ReadReply, raw).data == b"late"


@given(st.binary(max_size=12))
def test_any_bytes_parse_as_protobuf_would_or_are_refused(tail):
    try:
        frame = unpack(ReadReply, b"\x0a" + tail)
    except DecodeError:
        return
    expected = ReadReply.FromString(b"\x0a" + tail)
    assert (frame.data, frame.fields.read_bytes) == (expected.data, expected.read_bytes)
