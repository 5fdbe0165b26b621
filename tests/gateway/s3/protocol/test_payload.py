"""Bodies: their framing and their checksums."""

import base64
import hashlib
import io
import itertools
from contextlib import suppress

import pytest
from botocore.httpchecksum import AwsChunkedWrapper, Crc32Checksum
from hypothesis import given
from hypothesis import strategies as st

from rackmsr_gateway.s3.protocol import checksums
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.payload import Hashed, Payload
from tests.gateway.support import refused

CHUNKED = {
    "x-amz-content-sha256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
    "x-amz-trailer": "x-amz-checksum-crc32",
}
FRAMED = b"5\r\n12345\r\n4\r\n6789\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n"


def receive(headers, *pieces):
    return b"".join(Payload(headers, pieces, None))


def checksum(algorithm, *pieces):
    hashed = Hashed(pieces, [algorithm])
    list(hashed)
    return hashed.checksums()[algorithm]


@pytest.mark.parametrize(
    ("algorithm", "check"), [("crc32", "cbf43926"), ("crc32c", "e3069283"), ("crc64nvme", "ae8b14860a799888")]
)
def test_each_crc_has_its_catalogued_check_value(algorithm, check):
    assert base64.b64decode(checksum(algorithm, b"1234", b"", memoryview(b"56789"))).hex() == check


@pytest.mark.parametrize("algorithm", ["crc32", "crc32c", "crc64nvme"])
@given(parts=st.lists(st.binary(max_size=300), min_size=1))
def test_the_crcs_of_parts_join_into_that_of_the_whole(algorithm, parts):
    each = [(checksum(algorithm, part), len(part)) for part in parts]
    assert checksums.of_parts(algorithm, "FULL_OBJECT", each) == checksum(algorithm, b"".join(parts))


@pytest.mark.parametrize("algorithm", checksums.ALGORITHMS)
def test_every_checksum_header_is_verified(algorithm):
    headers = {f"x-amz-checksum-{algorithm}": checksum(algorithm, b"right")}
    assert receive(headers, b"right") == b"right"
    with refused("BadDigest", algorithm):
        receive(headers, b"wrong")


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"content-md5": checksum("md5", b"other")}, "BadDigest"),
        ({"content-md5": ""}, "InvalidDigest"),
        ({"x-amz-checksum-crc32": "é"}, "InvalidRequest"),
        ({"x-amz-content-sha256": hashlib.sha256(b"other").hexdigest()}, "XAmzContentSHA256Mismatch"),
        ({"x-amz-content-sha256": "nonsense"}, "InvalidArgument"),
        ({"x-amz-content-sha256": "STREAMING-AWS4-ECDSA-P256-SHA256-PAYLOAD"}, "NotImplemented"),
        ({"x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"}, "NotImplemented"),
        ({"x-amz-sdk-checksum-algorithm": "ADLER32"}, "NotImplemented"),
        ({"content-length": "4", "x-amz-decoded-content-length": "1"}, "InvalidRequest"),
        ({"x-amz-trailer": "x-amz-checksum-crc32"}, "InvalidRequest"),
        ({"content-length": "5"}, "IncompleteBody"),
    ],
)
def test_a_false_claim_is_refused(headers, code):
    with refused(code):
        receive(headers, b"data")


@given(data=st.binary(max_size=2000), chunk=st.integers(1, 500), step=st.integers(1, 100))
def test_botocores_framing_comes_off(data, chunk, step):
    framed = AwsChunkedWrapper(io.BytesIO(data), Crc32Checksum, "x-amz-checksum-crc32", chunk).read()
    assert receive(CHUNKED, *(framed[i : i + step] for i in range(0, len(framed), step))) == data


def test_framing_that_is_cut_anywhere_is_refused():
    assert receive(CHUNKED, FRAMED) == b"123456789"
    for length in range(len(FRAMED)):
        with refused("IncompleteBody"):
            receive(CHUNKED, FRAMED[:length])


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        (b"6789", b"6780", "BadDigest"),
        (b"5\r\n1", b"4\r\n1", "InvalidRequest"),
        (b"5\r\n1", b"-5\r\n1", "InvalidRequest"),
        (b"5\r\n1", b"ffffffffffff\r\n1", "IncompleteBody"),
        (b"x-amz-checksum-crc32:y/Q5Jg==\r\n", b"", "MalformedTrailerError"),
        (b"crc32:", b"crc32c:", "MalformedTrailerError"),
        (b"\r\n\r\n", b"\r\n\r\nmore data\r\n", "InvalidRequest"),
    ],
)
def test_damaged_framing_is_refused(old, new, code):
    with refused(code):
        receive(CHUNKED, FRAMED.replace(old, new))


@pytest.mark.parametrize("length", ["8", "10"])
def test_the_decoded_length_must_be_as_announced(length):
    with refused("IncompleteBody"):
        receive(CHUNKED | {"x-amz-decoded-content-length": length}, FRAMED)


@given(at=st.integers(0, len(FRAMED)), dropped=st.integers(0, 5), added=st.binary(max_size=5))
def test_no_damage_yields_other_data(at, dropped, added):
    with suppress(S3Error):
        assert receive(CHUNKED, FRAMED[:at] + added + FRAMED[at + dropped :]) == b"123456789"


@pytest.mark.parametrize(("headers", "code"), [({}, "MaxMessageLengthExceeded"), (CHUNKED, "InvalidRequest")])
def test_a_long_body_is_refused_without_being_read(headers, code):
    pieces = itertools.repeat(b"1" * 100, 1000)
    with refused(code):
        Payload(headers, pieces, None).whole(limit_bytes=1000)
    assert len(list(pieces)) > 980
