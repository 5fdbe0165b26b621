"""How the background jobs are faring, so that one that hangs or keeps failing is seen."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rackmsr_proto.runtime.clock import Clock

# Jobs rest after a failure, and may find nothing to do meanwhile. So failures this close are one spell.
_GAP_SECONDS = 45.0
_SPELL_SECONDS = 60.0


@dataclass
class _Job:
    # When the run under way began, and by when it should be over.
    began: float = 0.0
    due: float = math.inf
    first_failure: float = -math.inf
    last_failure: float = -math.inf
    error: str = ""


class Jobs:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._jobs: dict[str, _Job] = {}

    @contextmanager
    def running(self, name: str, longest_seconds: float) -> Iterator[None]:
        job = self._jobs.setdefault(name, _Job())
        job.began = self._clock.monotonic()
        job.due = job.began + longest_seconds
        try:
            yield
        except Exception as error:
            if (now := self._clock.monotonic()) > job.last_failure + _GAP_SECONDS:
                job.first_failure = now
            job.last_failure, job.error = now, str(error) or type(error).__name__
            raise
        finally:
            job.due = math.inf

    def stalled(self) -> dict[str, str]:
        """By name, how."""
        now, found = self._clock.monotonic(), {}
        for name, job in self._jobs.items():
            spell = job.last_failure - job.first_failure
            if now > job.due:
                found[name] = f"has been stuck for {now - job.began:.0f} s"
            elif now < job.last_failure + _GAP_SECONDS and spell >= _SPELL_SECONDS:
                found[name] = f"has been failing for {spell:.0f} s: {job.error}"
        return found
