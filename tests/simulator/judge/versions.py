"""Judges the answers for one bucket, with its settings, versions and tags. Pure.

As for a plain key, they must be those of operations done one at a time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from tests.simulator.judge.model import Outcome, first_impossible, short
from tests.simulator.judge.violations import Kind, Violation

ENABLED, NULL = 1, "null"


class Version(NamedTuple):
    key: str
    # None until an answer has shown it.
    id: str | None
    # None for a delete marker.
    etag: str | None
    tag: str = ""

    def __str__(self):
        return f"{self.key}@{(self.id or '?')[-4:]}={short(self.etag)}{self.tag and '#'}{self.tag}"


class Bucket(NamedTuple):
    versioning: int = 0
    tag: str = ""
    # Newest first.
    versions: tuple[Version, ...] = ()

    def find(self, key, version_id):
        found = (each for each in self.versions if each.key == key and version_id in ("", each.id))
        return next(found, None)

    def with_version(self, key, new_id, etag, tag=""):
        """None if `new_id`, which an answer gave, does not fit the versioning."""
        if new_id is not None and (new_id != NULL) != (self.versioning == ENABLED):
            return None
        new = Version(key, new_id if self.versioning == ENABLED else NULL, etag, tag)
        others = self.without(self.find(key, NULL)) if new.id == NULL else self
        return self._replace(versions=(new, *others.versions))

    def without(self, version):
        return self._replace(versions=tuple(each for each in self.versions if each is not version))


@dataclass(eq=False)
class Step:
    """`effect` takes a Bucket and the answer, if one came. It gives the next Bucket; None if they clash."""

    bucket: str
    text: str
    start: float
    effect: Callable
    answer: object = None
    outcome: Outcome = Outcome.UNANSWERED
    end: float = math.inf

    def apply(self, state):
        after = self.effect(state or Bucket(), self.answer)
        return [] if after is None else [after]


NOT_FOUND = "not found"


def put(key, etag, tag):
    return lambda bucket, new_id: bucket.with_version(key, new_id, etag, tag)


def delete(key):
    """As S3 does it."""

    def effect(bucket, answer):
        if bucket.versioning:
            return None if answer == NOT_FOUND else bucket.with_version(key, answer, None)
        return remove(key, NULL)(bucket, answer)

    return effect


def remove(key, version_id):
    def effect(bucket, answer):
        found = bucket.find(key, version_id)
        return bucket.without(found) if answer in (None, version_id if found else NOT_FOUND) else None

    return effect


def set_tag(key, version_id, tag):
    def effect(bucket, answer):
        if not ((found := bucket.find(key, version_id)) and found.etag):
            return bucket if answer in (None, NOT_FOUND) else None
        changed = tuple(each._replace(tag=tag) if each is found else each for each in bucket.versions)
        return bucket._replace(versions=changed) if answer in (None, found.etag) else None

    return effect


def configure(**settings):
    return lambda bucket, _: bucket._replace(**settings)


def get(key, version_id):
    def effect(bucket, answer):
        found = bucket.find(key, version_id)
        return bucket if answer == ((found.etag, found.tag) if found and found.etag else NOT_FOUND) else None

    return effect


def settings(bucket, answer):
    return bucket if answer == (bucket.versioning, bucket.tag) else None


def listing(bucket, answer):
    """Of the current objects."""
    current = (bucket.find(key, "") for key in sorted({each.key for each in bucket.versions}))
    return bucket if answer == [(each.key, each.etag) for each in current if each.etag] else None


def all_versions(bucket, answer):
    """This also shows the ids that unanswered writes were given."""
    ordered = sorted(bucket.versions, key=lambda each: each.key)
    if len(ordered) != len(answer):
        return None
    for held, (seen, is_latest) in zip(ordered, answer, strict=True):
        has_that_id = held.id == seen.id or (held.id is None and seen.id != NULL)
        if not (has_that_id and held[::2] == seen[::2] and is_latest == (held is bucket.find(held.key, ""))):
            return None
    named = (held._replace(id=seen.id) for held, (seen, _) in zip(ordered, answer, strict=True))
    return bucket._replace(versions=tuple(named))


def judge(steps):
    """The first answer that no order explains, as a Violation; or None."""
    if (stuck := first_impossible(steps)) is None:
        return None
    step, states = stuck
    held = (
        f"{each.versioning} {each.tag!r} [{', '.join(map(str, each.versions))}]"
        for each in filter(None, states)
    )
    text = f"{step.text}, but the bucket was {' or '.join(sorted(held)[:3])}"
    return Violation(Kind.WRONG_VERSIONS, text, step.end, step.bucket, max(0.0, step.start - 120))
