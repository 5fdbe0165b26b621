"""Lifecycle rules as S3 writes them, and the headers that tell when they will strike."""

import hashlib
from collections.abc import Iterable
from email.utils import formatdate
from urllib.parse import quote
from xml.etree.ElementTree import Element

from rackmsr import ObjectInfo
from rackmsr.results import Upload
from rackmsr_gateway.s3.protocol import documents
from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported
from rackmsr_gateway.s3.protocol.features import tags
from rackmsr_proto import lifecycle, limits
from rackmsr_proto.v1.storage_pb2 import LifecycleRule

# As in S3.
_ID_LENGTH = 255
_MOST_VERSIONS_KEPT = 100
_LARGEST_SIZE = (1 << 63) - 1
# The end of the year 9999. No header can name a later date.
_LAST_MOMENT = 253_402_300_799
_ACTIONS = ("Expiration", "NoncurrentVersionExpiration", "AbortIncompleteMultipartUpload")
_TRANSITIONS = ("Transition", "NoncurrentVersionTransition")
_LIMITS = ("Prefix", "ObjectSizeGreaterThan", "ObjectSizeLessThan")


def parse(document: bytes) -> list[LifecycleRule]:
    elements = documents.children(documents.parse(document, "LifecycleConfiguration"), ["Rule"])
    if not 1 <= len(elements) <= limits.LIFECYCLE_RULES:
        raise documents.malformed(
            f"it must have 1 to {limits.LIFECYCLE_RULES:,} rules, not {len(elements):,}"
        )
    rules: dict[str, LifecycleRule] = {}
    for place, element in enumerate(elements):
        rule = _rule(element)
        content = rule.SerializeToString(deterministic=True)
        rule.id = rule.id or hashlib.sha256(b"%d %s" % (place, content)).hexdigest()[:32]
        if rules.setdefault(rule.id, rule) is not rule:
            raise S3Error("InvalidArgument", f"two rules have the ID {rule.id!r}")
    return list(rules.values())


def as_fields(rules: Iterable[LifecycleRule]) -> documents.Fields:
    return {"Rule": [_rule_fields(rule) for rule in rules]}


def expiration_header(rules: Iterable[LifecycleRule], info: ObjectInfo) -> dict[str, str]:
    key = info.key.partition("/")[2]
    expiry = lifecycle.expiry_of_object(rules, key, info.size, info.attributes.tags, info.modified_ns)
    if not expiry or expiry.moment > _LAST_MOMENT:
        return {}
    date = formatdate(expiry.moment, usegmt=True)
    return {"x-amz-expiration": f'expiry-date="{date}", rule-id="{quote(expiry.rule_id)}"'}


def abort_headers(rules: Iterable[LifecycleRule], upload: Upload) -> dict[str, str]:
    expiry = lifecycle.expiry_of_upload(rules, upload.key.partition("/")[2], upload.created_ns)
    if not expiry or expiry.moment > _LAST_MOMENT:
        return {}
    date = formatdate(expiry.moment, usegmt=True)
    return {"x-amz-abort-date": date, "x-amz-abort-rule-id": quote(expiry.rule_id)}


def _rule(element: Element) -> LifecycleRule:
    found = documents.members(element, ["Status"], ("ID", "Prefix", "Filter", *_ACTIONS), _TRANSITIONS)
    for name in _TRANSITIONS:
        if element.find(name) is not None:
            raise unsupported(f"a cluster has one storage class, so the lifecycle action {name}")
    rule = LifecycleRule(id=documents.text(found.get("ID")))
    if len(rule.id) > _ID_LENGTH:
        raise S3Error("InvalidArgument", f"a rule's ID has at most {_ID_LENGTH} characters")
    rule.enabled = documents.choice(found["Status"], ("Enabled", "Disabled")) == "Enabled"
    if "Prefix" in found and "Filter" in found:
        raise documents.malformed("a Rule has a Prefix or a Filter, not both")
    if "Filter" in found:
        _read_filter(found["Filter"], rule)
    else:
        rule.prefix, rule.has_bare_prefix = documents.text(found.get("Prefix")), True
    if len(rule.prefix.encode()) > limits.KEY_BYTES:
        raise S3Error("InvalidRequest", f"a rule's prefix has at most {limits.KEY_BYTES:,} bytes")
    if not any(name in found for name in _ACTIONS):
        raise S3Error("InvalidRequest", f"a rule needs at least one of {', '.join(_ACTIONS)}")
    _read_actions(found, rule)
    narrowed = rule.tags or rule.HasField("larger_than") or rule.HasField("smaller_than")
    if narrowed and (rule.abort_upload_days or rule.expire_lone_markers):
        raise S3Error("InvalidRequest", "uploads and delete markers cannot be chosen by tag or by size")
    return rule


def _read_filter(element: Element, rule: LifecycleRule) -> None:
    found = documents.members(element, (), (*_LIMITS, "Tag", "And"))
    if len(found) > 1:
        raise documents.malformed("a Filter holds one condition; put several in an And")
    if "And" in found:
        element = found["And"]
        found = documents.members(element, (), _LIMITS, ["Tag"])
    rule.prefix = documents.text(found.get("Prefix"))
    rule.tags.update(tags.from_elements(element.findall("Tag"), limits.OBJECT_TAGS))
    if "ObjectSizeGreaterThan" in found:
        rule.larger_than = documents.number(found["ObjectSizeGreaterThan"], 0, _LARGEST_SIZE)
    if "ObjectSizeLessThan" in found:
        rule.smaller_than = documents.number(found["ObjectSizeLessThan"], rule.larger_than + 1, _LARGEST_SIZE)


def _read_actions(found: dict[str, Element], rule: LifecycleRule) -> None:
    if "Expiration" in found:
        when = documents.members(found["Expiration"], (), ("Days", "Date", "ExpiredObjectDeleteMarker"))
        if len(when) != 1:
            raise documents.malformed("an Expiration holds one of Days, Date and ExpiredObjectDeleteMarker")
        if "Days" in when:
            rule.expire_days = documents.number(when["Days"], 1)
        elif "Date" in when:
            rule.expire_date = _midnight(documents.text(when["Date"]))
        else:
            marker = documents.choice(when["ExpiredObjectDeleteMarker"], ("true", "false"))
            rule.expire_lone_markers = marker == "true"
    if "NoncurrentVersionExpiration" in found:
        old = documents.members(
            found["NoncurrentVersionExpiration"], ["NoncurrentDays"], ["NewerNoncurrentVersions"]
        )
        rule.old_version_days = documents.number(old["NoncurrentDays"], 1)
        if "NewerNoncurrentVersions" in old:
            rule.old_versions_kept = documents.number(old["NewerNoncurrentVersions"], 1, _MOST_VERSIONS_KEPT)
    if "AbortIncompleteMultipartUpload" in found:
        abort = documents.members(found["AbortIncompleteMultipartUpload"], ["DaysAfterInitiation"])
        rule.abort_upload_days = documents.number(abort["DaysAfterInitiation"], 1)


def _midnight(text: str) -> int:
    moment = documents.parse_time(text)
    if moment is None:
        raise documents.malformed(f"the Date {text[:64]!r} is not in ISO 8601")
    if moment % lifecycle.DAY_SECONDS or not 0 < moment <= _LAST_MOMENT:
        raise S3Error("InvalidArgument", f"a Date must be a midnight of UTC after 1970, not {text[:64]!r}")
    return int(moment)


def _rule_fields(rule: LifecycleRule) -> documents.Fields:
    expiration: documents.Fields = {
        "Days": rule.expire_days or None,
        "Date": documents.timestamp(rule.expire_date * 10**9) if rule.expire_date else None,
        "ExpiredObjectDeleteMarker": rule.expire_lone_markers
        if rule.HasField("expire_lone_markers")
        else None,
    }
    old = {"NoncurrentDays": rule.old_version_days, "NewerNoncurrentVersions": rule.old_versions_kept or None}
    abort = {"DaysAfterInitiation": rule.abort_upload_days}
    return {
        "ID": rule.id,
        **({"Prefix": rule.prefix} if rule.has_bare_prefix else {"Filter": _filter_fields(rule)}),
        "Status": "Enabled" if rule.enabled else "Disabled",
        "Expiration": expiration if any(value is not None for value in expiration.values()) else None,
        "NoncurrentVersionExpiration": old if rule.old_version_days else None,
        "AbortIncompleteMultipartUpload": abort if rule.abort_upload_days else None,
    }


def _filter_fields(rule: LifecycleRule) -> documents.Fields:
    count = len(rule.tags) + bool(rule.prefix) + rule.HasField("larger_than") + rule.HasField("smaller_than")
    conditions: documents.Fields = {
        "Prefix": rule.prefix if rule.prefix or not count else None,
        "Tag": tags.as_fields(rule.tags),
        "ObjectSizeGreaterThan": rule.larger_than if rule.HasField("larger_than") else None,
        "ObjectSizeLessThan": rule.smaller_than if rule.HasField("smaller_than") else None,
    }
    return {"And": conditions} if count > 1 else conditions
