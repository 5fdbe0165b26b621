"""What a bucket's lifecycle rules ask for. Pure. Keys here are those within the bucket."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from rackmsr_proto.v1.storage_pb2 import LifecycleRule

DAY_SECONDS = 86_400
_NS = 10**9


class Expiry(NamedTuple):
    # Unix seconds.
    moment: int
    rule_id: str


def matches(rule: LifecycleRule, key: str, size: int, tags: Mapping[str, str]) -> bool:
    return (
        rule.enabled
        and key.startswith(rule.prefix)
        and all(tags.get(name) == value for name, value in rule.tags.items())
        and not (rule.HasField("larger_than") and size <= rule.larger_than)
        and not (rule.HasField("smaller_than") and size >= rule.smaller_than)
    )


def days_after(start_ns: int, days: int) -> int:
    """In Unix seconds, and as in S3 rounded up to a midnight of UTC."""
    return (-(-start_ns // (DAY_SECONDS * _NS)) + days) * DAY_SECONDS


def expiry_of_object(
    rules: Iterable[LifecycleRule], key: str, size: int, tags: Mapping[str, str], modified_ns: int
) -> Expiry | None:
    """The earliest, for a current version."""
    expiries = (
        Expiry(rule.expire_date or days_after(modified_ns, rule.expire_days), rule.id)
        for rule in rules
        if (rule.expire_date or rule.expire_days) and matches(rule, key, size, tags)
    )
    return min(expiries, default=None)


def expiry_of_upload(rules: Iterable[LifecycleRule], key: str, created_ns: int) -> Expiry | None:
    expiries = (
        Expiry(days_after(created_ns, rule.abort_upload_days), rule.id)
        for rule in rules
        if rule.abort_upload_days and matches(rule, key, 0, {})
    )
    return min(expiries, default=None)
