"""Which versions and uploads the lifecycle rules have made due. Pure."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from rackmsr_coordinator.catalog.keys import ages, names
from rackmsr_coordinator.catalog.keys.listing import Row
from rackmsr_proto import lifecycle
from rackmsr_proto.v1.storage_pb2 import Ages, Lifecycle

_NS = 10**9


@dataclass(frozen=True)
class Judge:
    """Nothing is due unless the clock says so, and as much time has also been seen to pass."""

    lifecycle: Lifecycle
    ages: Ages
    now_seconds: float

    def due_versions(
        self, key: str, rows: Iterator[Row], tags_of: Callable[[Row], Mapping[str, str]]
    ) -> Iterator[str]:
        """Of one key's versions, newest first: the ids to remove, and "" if the current one has expired."""
        current = successor = next(rows)
        kept = 0
        for row in rows:
            if self._is_old_version_due(key, row, tags_of(row), successor, kept):
                yield _id_of(row)
            else:
                kept += 1
            successor = row
        if current.marker and successor is current and self._is_lone_marker_due(key, current):
            yield _id_of(current)
        # Last, since with versioning suspended its marker takes the place of the null version.
        if not current.marker and self._is_object_due(key, current, tags_of(current)):
            yield ""

    def _is_object_due(self, key: str, row: Row, tags: Mapping[str, str]) -> bool:
        since = self.lifecycle.since_number, self.lifecycle.since_ns
        return any(
            (rule.expire_days and self._have_passed(rule.expire_days, row.first_number, row.modified_ns))
            or (
                rule.expire_date
                and self._has_come(rule.expire_date, *since)
                and self._has_come(rule.expire_date, row.first_number, row.modified_ns)
            )
            for rule in self.lifecycle.rules
            if lifecycle.matches(rule, key, row.size, tags)
        )

    def _is_old_version_due(
        self, key: str, row: Row, tags: Mapping[str, str], successor: Row, newer: int
    ) -> bool:
        """`newer` counts the old versions between it and the current one."""
        return any(
            rule.old_version_days
            and newer >= rule.old_versions_kept
            and self._have_passed(rule.old_version_days, successor.first_number, successor.modified_ns)
            for rule in self.lifecycle.rules
            if lifecycle.matches(rule, key, row.size, tags)
        )

    def _is_lone_marker_due(self, key: str, row: Row) -> bool:
        """As in S3, a rule that expires objects after some days does so for their markers too."""
        return any(
            rule.expire_lone_markers
            or (rule.expire_days and self._have_passed(rule.expire_days, row.first_number, row.modified_ns))
            for rule in self.lifecycle.rules
            if lifecycle.matches(rule, key, 0, {})
        )

    def is_upload_due(self, key: str, after_number: int, created_ns: int) -> bool:
        return any(
            rule.abort_upload_days and self._have_passed(rule.abort_upload_days, after_number + 1, created_ns)
            for rule in self.lifecycle.rules
            if lifecycle.matches(rule, key, 0, {})
        )

    def _have_passed(self, days: int, number: int, start_ns: int) -> bool:
        age = ages.of(self.ages, number)
        # A time from a clock that was ahead does not put this off.
        start_ns = min(start_ns, int(self.now_seconds - age) * _NS)
        return age >= days * lifecycle.DAY_SECONDS and self.now_seconds >= lifecycle.days_after(
            start_ns, days
        )

    def _has_come(self, date: int, number: int, start_ns: int) -> bool:
        return self.now_seconds >= date and ages.of(self.ages, number) >= date - start_ns // _NS


def _id_of(row: Row) -> str:
    return names.split(row.key.decode())[1] or names.NULL
