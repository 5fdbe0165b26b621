"""Judges the answers for one key: could they have come from operations done one at a time? Pure.

A key's state is its object's ETag, or None. A write that got no answer may take effect at any later time, or
never. One that was refused must never.
"""

import math
from dataclasses import dataclass, replace
from enum import StrEnum

from tests.simulator.judge.violations import Kind, Violation

_PROMPT_SECONDS = 0.05


class Outcome(StrEnum):
    DONE = "done"
    NOT_FOUND = "not found"
    CONDITION_FAILED = "condition failed"
    # For a reason that says nothing about the key.
    REFUSED = "refused"
    UNANSWERED = "unanswered"


@dataclass(eq=False)
class Operation:
    key: str
    text: str
    start: float
    writes: bool
    # What a read saw, or what a write leaves.
    etag: str | None = None
    if_absent: bool = False
    if_etag: str = ""
    outcome: Outcome = Outcome.UNANSWERED
    end: float = math.inf

    @property
    def left_doubt(self):
        """Only for naming a violation. A delete told "not found" at once would explain any lost object."""
        return self.outcome != Outcome.NOT_FOUND or self.end - self.start > _PROMPT_SECONDS

    def verdict_on(self, state):
        if state is None:
            return Outcome.NOT_FOUND if self.if_etag or self.etag is None else Outcome.DONE
        holds = not self.if_absent and self.if_etag in ("", state)
        return Outcome.DONE if holds else Outcome.CONDITION_FAILED

    def apply(self, state):
        """The states that it can leave, given what it was told: one, or none."""
        if not self.writes:
            return [state] if state == self.etag else []
        verdict = self.verdict_on(state)
        if self.outcome not in (verdict, Outcome.UNANSWERED):
            return []
        return [self.etag if verdict == Outcome.DONE else state]


def judge(history):
    """The first answer that no order explains, as a Violation; or None."""
    if (stuck := first_impossible(history)) is None:
        return None
    answer, states = stuck
    writes = [each for each in history if each.writes and each.start <= answer.end]
    done = [each for each in writes if each.outcome == Outcome.DONE and each.end < answer.start]
    last = max(done, key=lambda each: each.end, default=None)
    if suspect := _best_suspect(history, writes, answer):
        text = f"{answer.text}, as if after {suspect.text}"
        return Violation(Kind.REFUSED_TOOK_EFFECT, text, answer.end, answer.key, suspect.start)
    kind = Kind.WRONG_ANSWER if last is None else Kind.LOST if last.etag else Kind.RETURNED
    text = f"{answer.text}, but the key held {' or '.join(sorted(map(short, states)))}"
    return Violation(kind, text, answer.end, answer.key, last.start if last else 0.0)


def _best_suspect(history, writes, answer):
    """The refused write that explains the answer, and most of what follows, if it took effect after all."""
    best, furthest = None, answer.end
    for suspect in reversed(writes):
        if suspect.outcome not in (Outcome.DONE, Outcome.UNANSWERED) and suspect.left_doubt:
            stuck = first_impossible([*history, replace(suspect, outcome=Outcome.UNANSWERED)])
            if (reach := stuck[0].end if stuck else math.inf) > furthest:
                best, furthest = suspect, reach
    return best


def short(etag):
    return etag[:6] if etag else "nothing"


def first_impossible(history):
    """Goes through the answers in order, keeping each way in which things may stand.

    A way is the state, the operations that have taken effect but not yet been answered, and those without an
    answer that have taken effect.
    """
    history = sorted(
        (each for each in history if each.outcome != Outcome.REFUSED), key=lambda each: each.start
    )
    answered = sorted((each for each in history if each.outcome != Outcome.UNANSWERED), key=lambda e: e.end)
    ways = [(None, frozenset(), frozenset())]
    waiting, begun = [], 0
    for answer in answered:
        while begun < len(history) and history[begun].start <= answer.end:
            waiting.append(history[begun])
            begun += 1
        following = [
            (state, early - {answer}, spent)
            for state, early, spent in _reachable(ways, waiting, answer)
            if answer in early
        ]
        if not following:
            return answer, {state for state, _, _ in ways}
        ways = following
        waiting.remove(answer)
    return None


def _reachable(ways, waiting, goal):
    """By letting waiting operations take effect, up to `goal`. Of equal ways, the more spent is dropped."""
    found = {}
    queue = sorted(ways, key=lambda way: len(way[2]))
    for state, early, spent in queue:
        known = found.setdefault((state, early), [])
        if any(other <= spent for other in known):
            continue
        known.append(spent)
        yield state, early, spent
        for each in () if goal in early else waiting:
            if each not in early and each not in spent:
                for after in each.apply(state):
                    if each.outcome != Outcome.UNANSWERED:
                        queue.append((after, early | {each}, spent))
                    elif after != state:
                        queue.append((after, early, spent | {each}))
