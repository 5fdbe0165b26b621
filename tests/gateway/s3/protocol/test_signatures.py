"""Signatures, against the worked examples in S3's API reference and against botocore's signers."""

import time
from urllib.parse import quote, urlsplit

import pytest
from botocore.auth import HmacV1Auth, HmacV1QueryAuth, S3SigV4Auth, S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials as BotoCredentials
from hypothesis import given
from hypothesis import strategies as st

from rackmsr_gateway.s3.protocol.hosts import Hosts
from rackmsr_gateway.s3.protocol.payload import Payload
from rackmsr_gateway.s3.protocol.request import parse_request
from rackmsr_gateway.s3.protocol.signatures import Credentials, Keyring, authenticate
from tests.gateway.support import refused

# The example keys of S3's documentation, which open nothing.
KEYS = Credentials("AKIAIOSFODNN7EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY")
BOTO_KEYS = BotoCredentials(KEYS.access_key, KEYS.secret_key)
EXAMPLE_TIME = 1_369_353_600
SIGNERS = {
    "header": S3SigV4Auth(BOTO_KEYS, "s3", "anywhere-1"),
    "url": S3SigV4QueryAuth(BOTO_KEYS, "s3", "anywhere-1", expires=60),
    "old header": HmacV1Auth(BOTO_KEYS),
    "old url": HmacV1QueryAuth(BOTO_KEYS, expires=60),
}
every_signer = pytest.mark.parametrize("signer", SIGNERS)


def sign(signer, method="PUT", target="/b/key?partNumber=1&uploadId=u", headers=None):
    request = AWSRequest(method, f"http://gateway.test{target}", headers)
    SIGNERS[signer].add_auth(request)
    url = urlsplit(request.url)
    return method, f"{url.path}?{url.query}", {"Host": url.netloc, **request.headers}


def check(method, target, headers, keys=KEYS, later=0):
    request = parse_request(method, "http", target, headers.items(), Hosts())
    return authenticate(request, Keyring(keys, "token"), time.time() + later).request


@every_signer
@given(key=st.text(min_size=1), value=st.text(min_size=1))
def test_botocore_signs_any_key_and_parameter_acceptably(signer, key, value):
    request = check(*sign(signer, "GET", f"/b/{quote(key)}?versionId={quote(value, '')}"))
    assert (request.bucket, request.key, request.query) == ("b", key, {"versionId": value})


@every_signer
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("PUT", "DELETE"),
        ("/key", "/other"),
        ("/b/", "/c/"),
        ("partNumber=1", "partNumber=2"),
        ("partNumber=1", "partNumber=1&tagging"),
    ],
)
def test_a_changed_request_is_refused(signer, old, new):
    method, target, headers = sign(signer)
    with refused("SignatureDoesNotMatch"):
        check(method.replace(old, new), target.replace(old, new), headers)


@every_signer
def test_other_keys_are_refused(signer):
    with refused("SignatureDoesNotMatch"):
        check(*sign(signer), keys=Credentials(KEYS.access_key, "another"))
    with refused("InvalidAccessKeyId"):
        check(*sign(signer), keys=Credentials("another", KEYS.secret_key))


@every_signer
def test_a_put_cannot_be_turned_into_a_copy(signer):
    method, target, headers = sign(signer)
    with refused("SignatureDoesNotMatch" if signer.startswith("old") else "AccessDenied"):
        check(method, target, headers | {"x-amz-copy-source": "b/private"})
    with refused("SignatureDoesNotMatch"):
        check(method, target + "&x-amz-copy-source=b/private", headers)


@every_signer
def test_a_signed_content_type_holds(signer):
    method, target, headers = sign(signer, headers={"Content-Type": "image/png"})
    assert check(method, target, headers).headers["content-type"] == "image/png"
    with refused("SignatureDoesNotMatch"):
        check(method, target.replace("image%2Fpng", "text%2Fhtml"), headers | {"Content-Type": "text/html"})


@pytest.mark.parametrize("direction", [-1, 1])
@pytest.mark.parametrize("signer", ["header", "old header"])
def test_clocks_may_differ_by_fifteen_minutes(signer, direction):
    assert check(*sign(signer), later=direction * 14 * 60).key == "key"
    with refused("RequestTimeTooSkewed"):
        check(*sign(signer), later=direction * 16 * 60)


@pytest.mark.parametrize("signer", ["url", "old url"])
def test_a_url_expires(signer):
    assert check(*sign(signer), later=30).key == "key"
    with refused("AccessDenied", "expired"):
        check(*sign(signer), later=62)


def test_a_url_is_neither_postdated_nor_for_more_than_a_week():
    method, target, headers = sign("url")
    with refused("AccessDenied", "not valid yet"):
        check(method, target, headers, later=-16 * 60)
    with refused("AuthorizationQueryParametersError"):
        check(method, target.replace("Expires=60", "Expires=604801"), headers)


@pytest.mark.parametrize(
    ("target", "headers", "code"),
    [
        ("/b/k", {}, "AccessDenied"),
        ("/b/k", {"Authorization": "Bearer c2lnbmF0dXJl"}, "InvalidRequest"),
        ("/b/k", {"Authorization": "AWS key"}, "InvalidArgument"),
        ("/b/k", {"Authorization": "AWS key:c2lnbmF0dXJl", "x-amz-date": "soon"}, "AccessDenied"),
        ("/b/k", {"Authorization": "AWS4-HMAC-SHA256 é"}, "AuthorizationHeaderMalformed"),
        ("/b/k?Signature=x", {"Authorization": "AWS4-HMAC-SHA256"}, "InvalidArgument"),
        ("/b/k?X-Amz-Algorithm=x", {}, "AuthorizationQueryParametersError"),
        ("/b/k?a=1&a=2", {}, "InvalidArgument"),
        ("/b/%ff", {}, "InvalidURI"),
        ("/b/k", {"x-amz-meta-a": "\udcff"}, "InvalidArgument"),
    ],
)
def test_malformed_requests_are_named(target, headers, code):
    with refused(code):
        check("GET", target, headers)


def example(trailer):
    """The headers and the body of the reference's two chunked uploads of 65 KiB of "a"."""
    headers = {
        "content-encoding": "aws-chunked",
        "host": "s3.amazonaws.com",
        "x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" + "-TRAILER" * trailer,
        "x-amz-date": "20130524T000000Z",
        "x-amz-decoded-content-length": "66560",
        "x-amz-storage-class": "REDUCED_REDUNDANCY",
    }
    if trailer:
        headers["x-amz-trailer"] = "x-amz-checksum-crc32c"
        seed, *signatures = (
            "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
            "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
            "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
            "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
        )
        end = (
            "x-amz-checksum-crc32c:sOO8/Q==\r\n"
            "x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n"
        )
    else:
        headers["content-length"] = "66824"
        seed, *signatures = (
            "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
            "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
            "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
            "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
        )
        end = ""
    headers["authorization"] = (
        f"AWS4-HMAC-SHA256 Credential={KEYS.access_key}/20130524/us-east-1/s3/aws4_request,"
        f"SignedHeaders={';'.join(sorted(headers))},Signature={seed}"
    )
    chunks = zip((65536, 1024, 0), signatures, strict=True)
    body = "\r\n".join(f"{size:x};chunk-signature={signature}\r\n{'a' * size}" for size, signature in chunks)
    return headers, f"{body}{end}\r\n".encode()


def receive(headers, body, step=4096):
    request = parse_request("PUT", "https", "/examplebucket/chunkObject.txt", headers.items(), Hosts())
    chain = authenticate(request, Keyring(KEYS, "token"), EXAMPLE_TIME).chain
    payload = Payload(request.headers, (body[i : i + step] for i in range(0, len(body), step)), chain)
    return b"".join(payload), payload.checksums()


@pytest.mark.parametrize("step", [1, 7, 65536, 1 << 20])
def test_the_documented_signed_chunks_decode_however_they_arrive(step):
    assert receive(*example(trailer=False), step) == (b"a" * 66560, {})
    assert receive(*example(trailer=True), step) == (b"a" * 66560, {"crc32c": "sOO8/Q=="})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"aaaa\r\n400", b"aaab\r\n400"),
        (b"signature=2ca2", b"signature=2ca3"),
        (b";chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7", b""),
        (b"sOO8/Q==", b"AAAAAA=="),
        (b"x-amz-trailer-signature", b"x-other"),
    ],
)
def test_every_part_of_a_signed_stream_is_covered(old, new):
    headers, body = example(trailer=True)
    with refused("SignatureDoesNotMatch"):
        receive(headers, body.replace(old, new))
