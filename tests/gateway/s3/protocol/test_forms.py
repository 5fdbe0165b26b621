"""The body of a form upload, and its policy."""

import base64
import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from urllib3 import encode_multipart_formdata

from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.forms import parts, policy
from tests.gateway.support import refused

BOUNDARY = "edge"
# Much of it looks like the start of a delimiter.
FILES = st.lists(st.sampled_from([b"\r\n", b"--", b"dge", b"\r\n--edg", b"\0", b"x" * 9000]), max_size=8).map(
    b"".join
)
FIELDS = st.dictionaries(st.sampled_from(["key", "a b", "a;b", "é"]), st.text(max_size=8))
BODY = encode_multipart_formdata([("key", "k"), ("file", ("a.txt", b"data")), ("go", "")], BOUNDARY)[0]
JSON = st.recursive(
    st.none()
    | st.integers()
    | st.sampled_from(["eq", "starts-with", "content-length-range", "$key", "", "1"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["key", ""]), inner),
    max_leaves=6,
)
EXPIRATION = "2030-01-01T00:00:00.000Z"


def receive(body, step=1 << 20):
    delimiter = parts.delimiter_of(f'Multipart/Form-Data; Boundary="{BOUNDARY}"')
    form = parts.parse(delimiter, body[: parts.FIELDS_BYTES + 1])
    return (
        form.fields,
        form.filename,
        b"".join(form.file(body[i : i + step] for i in range(0, len(body), step))),
    )


def parse(text):
    return policy.parse(base64.b64encode(text.encode()).decode())


def with_conditions(*conditions):
    return parse(json.dumps({"expiration": EXPIRATION, "conditions": conditions}))


@given(fields=FIELDS, data=FILES, step=st.integers(1, 40) | st.just(1 << 20))
def test_a_form_comes_apart_however_it_arrives(fields, data, step):
    body, _ = encode_multipart_formdata(
        [*fields.items(), ("File", ("dir/é.txt", data)), ("go", "")], BOUNDARY
    )
    assert receive(body, step) == (fields, "é.txt", data)


def test_a_form_that_is_cut_anywhere_is_refused():
    assert receive(BODY.removesuffix(b"\r\n")) == ({"key": "k"}, "a.txt", b"data")
    for length in range(len(BODY) - 2):
        with refused("MalformedPOSTRequest"):
            receive(BODY[:length])


@given(
    at=st.integers(0, len(BODY)),
    dropped=st.integers(0, 5),
    added=st.binary(max_size=3) | st.just(b"*=x''%ff"),
)
def test_damage_outside_the_file_never_yields_other_data(at, dropped, added):
    start = BODY.index(b"\r\n\r\ndata")
    if at + dropped <= start - 2 or at >= start + len(f"\r\n\r\ndata\r\n--{BOUNDARY}"):
        with suppress(S3Error):
            assert receive(BODY[:at] + added + BODY[at + dropped :])[2] == b"data"


def test_what_surrounds_the_file_is_bounded():
    filler = ("other", "x" * parts.FIELDS_BYTES)
    for code, fields in [
        ("MaxPostPreDataLengthExceededError", [filler, ("file", b"")]),
        ("MalformedPOSTRequest", [("file", b""), filler]),
        ("MalformedPOSTRequest", [("file", (";" * 3000, b""))]),
        ("InvalidArgument", [("key", "k")]),
    ]:
        with refused(code):
            receive(encode_multipart_formdata(fields, BOUNDARY)[0])


@given(st.lists(JSON, max_size=3))
def test_any_conditions_are_understood_or_refused(conditions):
    try:
        found = with_conditions(*conditions)
    except S3Error as error:
        assert error.code == "InvalidPolicyDocument"
    else:
        ranges = [each for each in conditions if "content-length-range" in list(each)[:1]]
        assert len(found.conditions) + len(ranges) == len(conditions)


@given(st.text(max_size=8) | st.text('\\$v",]} ', max_size=8))
def test_a_value_is_held_to_exactly_its_text(value):
    terms = with_conditions({"KEY": value})
    terms.check({"key": value}, 0)
    with refused("AccessDenied"):
        terms.check({"key": value + " "}, 0)


def test_a_policy_as_the_reference_writes_it():
    conditions = r'["StArTs-WiTh", "$Key", "\$a,]"], ["starts-with", "$content-type", "image/"],'
    terms = parse(f'{{"expiration": "{EXPIRATION}", "conditions": [{conditions}\n]}}')
    terms.check({"key": "$a,]b", "content-type": "image/png, image/gif"}, 0)
    for fields in ({"key": "$a,]b", "content-type": "image/png,text/html"}, {"key": "$a,]b"}):
        with refused("AccessDenied", "content-type"):
            terms.check(fields, 0)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[" * 15_000,
        '{"conditions": []}',
        f'{{"expiration": "{EXPIRATION}", "CONDITIONS": []}}',
        '{"expiration": "2030-01-01 00:00:00+00:00", "conditions": []}',
        '{"expiration": "2030-13-01T00:00:00Z", "conditions": []}',
        *(
            f'{{"expiration": "{EXPIRATION}", "conditions": [{condition}]}}'
            for condition in (
                "{}",
                '["content-length-range", 0]',
                '["content-length-range", -1, 0]',
                '["eq", "key", ""]',
            )
        ),
    ],
    ids=lambda text: text[-30:],
)
def test_an_unfit_policy_is_refused(text):
    with refused("InvalidPolicyDocument"):
        parse(text)
