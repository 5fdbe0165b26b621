from hypothesis import given
from hypothesis import strategies as st

from rackmsr_coordinator.objects.buffers import StripeCutter
from rackmsr_proto.geometry import Geometry


@given(
    st.integers(1, 5), st.integers(1, 4), st.integers(1, 6), st.binary(min_size=1, max_size=300), st.data()
)
def test_the_slices_of_the_pieces_are_the_bytes_asked_for(k, layers, subchunk_size, body, data):
    geometry = Geometry(len(body), k, layers, subchunk_size)
    cutter = StripeCutter(geometry)
    cut = data.draw(st.integers(0, len(body)))
    cutter.add(memoryview(body[:cut]))
    cutter.add(memoryview(body[cut:]))
    stripes = [cutter.cut()[0] for _ in range(geometry.stripes)]
    assert cutter.size == 0
    assert [len(pieces[0]) for pieces in stripes] == [layers * geometry.width(s) for s in range(len(stripes))]
    assert 0 <= k * geometry.shard_bytes - len(body) < k * layers

    start = data.draw(st.integers(0, len(body) - 1))
    end = data.draw(st.integers(start + 1, len(body)))
    touched = range(start // geometry.stripe_bytes, -(-end // geometry.stripe_bytes))
    parts = [
        stripes[s][shard][part] for s in touched for shard, part in geometry.slices(s, start, end).items()
    ]
    assert b"".join(parts) == body[start:end]


@given(st.integers(1, 254), st.integers(1, 256))
def test_every_code_gets_whole_pages_in_pieces_that_fit_a_message(k, layers):
    geometry = Geometry.for_code(k, layers)
    assert geometry.subchunk_size % 4096 == 0
    assert Geometry.from_message(geometry.to_message()) == geometry
