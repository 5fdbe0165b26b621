"""The documents of tags, CORS rules, lifecycle rules and ACLs."""

import re
from contextlib import suppress
from urllib.parse import urlencode

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rackmsr_gateway.s3.protocol import documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.features import cors, grants, lifecycle, tags
from rackmsr_proto import limits
from rackmsr_proto.v1.storage_pb2 import CorsRule, LifecycleRule
from tests.gateway.support import refused

LETTERS = st.characters(exclude_categories=["Cs", "Cc", "Cn"]) | st.sampled_from("<&>\r\n\t +%=")
TEXT = st.text(LETTERS, max_size=12)
NAME = st.text(LETTERS, min_size=1, max_size=12)
TAGS = st.dictionaries(NAME, TEXT, max_size=3)
DAYS = st.integers(1, 2**31 - 1)
PATTERNS = st.lists(st.sampled_from(["*", "https://*.test", "x-amz-*", "<a&b>"]), min_size=1, max_size=2)
CORS_RULES = st.builds(
    CorsRule,
    id=TEXT,
    origins=PATTERNS,
    methods=st.lists(st.sampled_from(["GET", "PUT"]), min_size=1, max_size=2),
    headers=st.none() | PATTERNS,
    exposed_headers=st.none() | st.just(["ETag"]),
    max_age_seconds=st.none() | st.integers(0, 2**31 - 1),
)
_COMMON = {"id": NAME, "enabled": st.booleans(), "prefix": TEXT}
LIFECYCLE_RULES = st.one_of(
    st.builds(
        LifecycleRule,
        **_COMMON,
        tags=TAGS,
        larger_than=st.none() | st.integers(0, 9),
        smaller_than=st.none() | st.integers(10, 2**63 - 1),
        expire_date=st.none() | st.integers(1, 2_000_000).map(lambda days: days * 86_400),
        old_version_days=DAYS,
        old_versions_kept=st.integers(0, 100),
    ),
    st.builds(
        LifecycleRule, **_COMMON, has_bare_prefix=st.booleans(), expire_days=DAYS, abort_upload_days=DAYS
    ),
    st.builds(LifecycleRule, **_COMMON, expire_lone_markers=st.booleans()),
)
# For each kind: its documents, and its parser.
KINDS = {
    "tags": (
        TAGS.map(lambda given: documents.render("Tagging", {"TagSet": {"Tag": tags.as_fields(given)}})),
        lambda document: tags.parse(document, limits.OBJECT_TAGS),
    ),
    "cors": (
        CORS_RULES.map(lambda rule: documents.render("CORSConfiguration", cors.as_fields([rule]))),
        cors.parse,
    ),
    "lifecycle": (
        LIFECYCLE_RULES.map(
            lambda rule: documents.render("LifecycleConfiguration", lifecycle.as_fields([rule]))
        ),
        lifecycle.parse,
    ),
    "acl": (
        st.just(documents.render("AccessControlPolicy", grants.PRIVATE)),
        lambda document: grants.check_document(document, {}),
    ),
}
ODD_TEXT = st.sampled_from(["", "-1", "0", "9" * 19, "9" * 5000, "٣", "0001-01-01T00:00+23:59", "<a/>", "**"])


def rule(contents):
    rules = f"<Rule><Status>Enabled</Status>{contents}</Rule>"
    return f"<LifecycleConfiguration>{rules}</LifecycleConfiguration>".encode()


@given(TAGS)
def test_tags_come_back_from_a_document_and_from_a_header(given_tags):
    document = documents.render("Tagging", {"TagSet": {"Tag": tags.as_fields(given_tags)}})
    assert tags.parse(document, 3) == tags.from_headers({tags.HEADER: urlencode(given_tags)}) == given_tags


@given(st.lists(CORS_RULES, min_size=1, max_size=2))
def test_cors_rules_come_back(rules):
    assert cors.parse(documents.render("CORSConfiguration", cors.as_fields(rules))) == rules


@given(LIFECYCLE_RULES)
def test_a_lifecycle_rule_comes_back(one):
    assert lifecycle.parse(documents.render("LifecycleConfiguration", lifecycle.as_fields([one]))) == [one]


@pytest.mark.parametrize("kind", KINDS)
@given(data=st.data())
def test_a_damaged_document_is_taken_or_gets_an_error_of_s3(kind, data):
    valid, parse = KINDS[kind]
    text = data.draw(valid).decode()
    element = data.draw(st.sampled_from(list(re.finditer(r"(?=(<(\w+)[^>]*>(.*?)</\2>))", text, re.DOTALL))))
    damaged = data.draw(
        st.sampled_from(["", element[1] * 2, element[3]])
        | (ODD_TEXT | TEXT).map(lambda odd: f"<{element[2]}>{odd}</{element[2]}>")
    )
    try:
        parse((text[: element.start(1)] + damaged + text[element.end(1) :]).encode())
    except S3Error as error:
        assert error.status == 400 or (kind, error.status) == ("acl", 501)


@given(st.text("a=&%+;f0\x01é", max_size=12))
def test_any_tagging_header_gives_tags_that_xml_can_hold_or_an_error(header):
    with suppress(S3Error):
        found = tags.from_headers({tags.HEADER: header})
        assert (
            tags.parse(documents.render("Tagging", {"TagSet": {"Tag": tags.as_fields(found)}}), 10) == found
        )


def test_the_limits_of_tags():
    most = {f"{number}".ljust(128, "é"): "v" * 256 for number in range(10)}
    assert tags.from_headers({tags.HEADER: urlencode(most)}) == most
    for past in (most | {"more": ""}, {"k" * 129: ""}, {"k": "v" * 257}, {"": "v"}):
        with refused("InvalidTag"):
            tags.from_headers({tags.HEADER: urlencode(past)})


EXPIRE = "<Expiration><Days>1</Days></Expiration>"
ABORT = "<{0}><DaysAfterInitiation>1</DaysAfterInitiation></{0}>".format("AbortIncompleteMultipartUpload")
TAG = "<Tag><Key>a</Key><Value>1</Value></Tag>"


@pytest.mark.parametrize(
    ("contents", "code"),
    [
        ("", "InvalidRequest"),
        (f"<Filter>logs/</Filter>{EXPIRE}", "MalformedXML"),
        (f"<Filter><Prefx>logs/</Prefx></Filter>{EXPIRE}", "MalformedXML"),
        (f"<Filter><Prefix>a</Prefix>{TAG}</Filter>{EXPIRE}", "MalformedXML"),
        (f"<Filter/><Prefix>a</Prefix>{EXPIRE}", "MalformedXML"),
        (f"<Filter>{TAG}</Filter>{ABORT}", "InvalidRequest"),
        (f"<ID>{'i' * 256}</ID>{EXPIRE}", "InvalidArgument"),
        (f"<ID>a</ID>{EXPIRE}</Rule><Rule><ID>a</ID><Status>Disabled</Status>{EXPIRE}", "InvalidArgument"),
        ("<Expiration><Days>0</Days></Expiration>", "InvalidArgument"),
        ("<Expiration><Date>2030-01-01T12:00:00Z</Date></Expiration>", "InvalidArgument"),
        ("<Expiration><Date>1970-01-01T00:00:00Z</Date></Expiration>", "InvalidArgument"),
        ("<Expiration><Date>2030-01-01T00:00:00Z</Date><Days>1</Days></Expiration>", "MalformedXML"),
        (f"{EXPIRE}<NoncurrentVersionTransition/>", "NotImplemented"),
        (EXPIRE + f"</Rule><Rule><Status>Enabled</Status>{EXPIRE}" * limits.LIFECYCLE_RULES, "MalformedXML"),
    ],
    ids=lambda value: value[:40],
)
def test_an_unfit_lifecycle_rule_is_named(contents, code):
    with refused(code):
        lifecycle.parse(rule(contents))


def test_rules_without_an_id_get_one_each():
    first, second = lifecycle.parse(rule(f"{EXPIRE}</Rule><Rule><Status>Enabled</Status>{EXPIRE}"))
    assert "" != first.id != second.id


@pytest.mark.parametrize(
    ("rules", "code"),
    [
        ([], "MalformedXML"),
        ([CorsRule(origins=["*"], methods=["GET"])] * (limits.CORS_RULES + 1), "MalformedXML"),
        ([CorsRule(methods=["GET"])], "MalformedXML"),
        ([CorsRule(origins=["*"], methods=["get"])], "InvalidRequest"),
        ([CorsRule(origins=["*.*"], methods=["GET"])], "InvalidRequest"),
        (
            [CorsRule(origins=["*"], methods=["GET"], exposed_headers=["a\r\nSet-Cookie: b"])],
            "InvalidRequest",
        ),
    ],
)
def test_an_unfit_cors_rule_is_named(rules, code):
    with refused(code):
        cors.parse(documents.render("CORSConfiguration", cors.as_fields(rules)))


@given(
    pattern=st.from_regex(r"[ab.]{0,3}\*?[ab.]{0,3}", fullmatch=True),
    origin=st.text("ab.", min_size=1, max_size=6),
)
def test_an_origin_is_allowed_exactly_if_it_fits_the_pattern(pattern, origin):
    answer = cors.answer([CorsRule(origins=[pattern], methods=["GET"])], "GET", {"origin": origin})
    fits = re.fullmatch(re.escape(pattern).replace(r"\*", ".*"), origin)
    assert ("Access-Control-Allow-Origin" in answer) == bool(fits)
