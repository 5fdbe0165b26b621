"""Says which case of the repair rules a plan falls under, and why."""

from collections.abc import Collection, Sequence

from rackmsr_codec.profile import Profile
from rackmsr_codec.repair.step import RACK_WORDS, Step, helpers_needed


def explain(
    profile: Profile, steps: Sequence[Step], missing: Collection[int], strategy: str
) -> tuple[str, str]:
    """A slug and one sentence. `missing` holds the lost and the unavailable shards."""
    if not steps:
        return "nothing-lost", "No shard is lost."
    step = steps[0]
    if strategy == "plain":
        return "plain", f"The plain strategy gathers {profile.k} raw shards in one rack and decodes there."
    damaged = sum(_racks(profile, each) for each in steps)
    if shared := [each for each in steps if each.words and _racks(profile, each) > 1]:
        return "shared-words", (
            f"{damaged} racks lost shards. A host that pulls whole words also solves for those of "
            f"{_count(_racks(profile, shared[0]) - 1, 'other rack')}, and sends them on."
        )
    if len(steps) > 1:
        return "rack-by-rack", (
            f"{damaged} racks lost shards, and it is cheapest to repair them in {len(steps)} steps, "
            "each repaired rack helping the next."
        )
    if damaged > 1:
        return "decode-and-forward", (
            f"{damaged} racks lost shards, and it is cheapest for one to decode all and forward the rest."
        )
    intact = profile.racks - len({profile.rack_of(shard) for shard in missing})
    if step.method == RACK_WORDS:
        return _explain_words(profile, step, intact)
    if strategy == "rack":
        why = "The rack strategy uses no rack words"
    else:
        why = f"With {_count(intact, 'intact rack')}, rack words are out of reach or cost more"
    return (
        "aggregate",
        f"{why}, so the host decodes from {profile.k} shards, summed in each rack where that is less.",
    )


def _explain_words(profile: Profile, step: Step, intact: int) -> tuple[str, str]:
    words, slice_size = len(step.words), f"1/{profile.slices} of a shard"
    if step.roots or any(step.unknowns(profile, rack) for rack in step.helpers(profile)):
        return "filtered-words", (
            "Other shards are away, so the racks send words from which those are filtered out: "
            f"{sum(word.sliced for word in step.words)} of {_count(words, 'word')} by slices."
        )
    if whole := sum(not word.sliced for word in step.words):
        needed = helpers_needed(profile, words - whole, sliced=True)
        return "whole-sums", (
            f"Slices would need {needed} intact racks and there {'is' if intact == 1 else 'are'} {intact}, "
            f"so {whole} of {_count(words, 'rack sum')} must cross whole."
        )
    if extra := sum(len(word.helpers) > profile.helpers for word in step.words):
        return "extra-helper", (
            f"The rack misses {words} shards and the cut-set bound holds up to {words - extra}, "
            f"so one more helper rack sends {slice_size} for each beyond that."
        )
    if unread := words - len(step.rebuilds):
        return "unavailable-neighbours", (
            f"The host cannot read {_count(unread, 'surviving shard')} of its own, "
            f"so each helper rack sends {slice_size} for those as well."
        )
    return "cut-set", (
        f"One rack lost {_count(words, 'shard')} and enough racks are intact, so each of "
        f"{_count(profile.helpers, 'helper')} sends {slice_size} per lost shard: the cut-set bound."
    )


def _racks(profile: Profile, step: Step) -> int:
    return len({profile.rack_of(shard) for shard in step.rebuilds})


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
