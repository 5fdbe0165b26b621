"""`make simulate`: runs seeds, shows how each failure came about, and says what was reached."""

import argparse
import itertools
import math
import random
import sys
import time
from collections import Counter

from tests.simulator.faults import FAULTS
from tests.simulator.paths import PATHS
from tests.simulator.run import simulate
from tests.simulator.setup import Setup


def fault_names(text):
    names = text.split(",")
    if unknown := [name for name in names if name not in FAULTS]:
        raise argparse.ArgumentTypeError(f"there is no fault {unknown[0]!r}. There are {', '.join(FAULTS)}")
    return names


def parse():
    parser = argparse.ArgumentParser("make simulate ARGS=", description=__doc__)
    parser.add_argument("--seed", type=int, help="run this seed alone, or with --seeds start from it")
    parser.add_argument("--seeds", type=int, help="how many to run")
    parser.add_argument("--minutes", type=float, help="start no seed after this long; 5 if no seed is given")
    parser.add_argument("--only", type=fault_names, default=[], help="turn on these faults, with commas")
    parser.add_argument("--without", type=fault_names, default=[], help="keep these faults off")
    parser.add_argument("--short", action="store_true", help="pass over the seeds that last for hours")
    parser.add_argument("--trace", action="store_true", help="print every line of the trace, logs too")
    parser.add_argument("--brief", action="store_true", help="print no trace for a failure")
    return parser.parse_args()


def show(run, seconds, options):
    setup, faults = run.setup, sum(count for (what, _), count in run.counts.items() if what == "fault")
    if options.trace:
        print(*run.trace.lines, sep="\n")
    verdict = "FAILED" if run.violations else "ok"
    print(
        f"seed {setup.seed}: {verdict}, {faults} faults in {run.scheduler.now / 60:.0f} simulated minutes, "
        f"trace {run.trace.digest()}, {seconds:.1f} s"
    )
    firsts = {violation.kind: violation for violation in reversed(run.violations)}
    for violation in sorted(firsts.values(), key=lambda violation: violation.moment):
        print(f"  {violation}")
    if run.violations and not options.brief:
        chosen = {"only": options.only, "without": options.without}
        flags = "".join(f" --{flag} {','.join(names)}" for flag, names in chosen.items() if names)
        print(f'  replay: make simulate ARGS="--seed {setup.seed}{flags}"\n  {setup}')
        print(*(f"    {line}" for line in run.trace.leading_to(run.violations[0])), sep="\n")
    sys.stdout.flush()


def report(counts, seeds, seconds):
    expected = {"fault": list(FAULTS), "path": [path[0] for path in PATHS]}
    titles = {
        "fault": "Faults fired",
        "path": "Recovery paths taken",
        "answer": "Answers judged",
        "surprise": "Exceptions that the product logged as unexpected",
        "violation": "Seeds that failed",
    }
    for what, title in titles.items():
        names = sorted({*expected.get(what, ()), *(name for kind, name in counts if kind == what)})
        if names:
            print(f"\n{title}")
        for name in names:
            print(f"  {counts[what, name] or 'NEVER':>7}  {name}")
    faults = sum(count for (what, _), count in counts.items() if what == "fault")
    print(
        f"\n{seeds} seeds, {faults:,} faults, {seconds:.0f} s of CPU: {faults / seconds * 3600:,.0f} an hour"
    )


def main():
    options = parse()
    first = random.randrange(10**9) if options.seed is None else options.seed
    count = options.seeds or (None if options.seed is None or options.minutes else 1)
    deadline = time.monotonic() + 60 * (options.minutes or (math.inf if count else 5))
    counts, seeds, started = Counter(), 0, time.process_time()
    for seed in itertools.islice(itertools.count(first), count):
        if seeds and time.monotonic() > deadline:
            break
        setup = Setup.draw(seed, FAULTS, only=options.only, without=options.without)
        if options.short and setup.lull_seconds:
            continue
        before = time.process_time()
        try:
            run = simulate(setup)
        except Exception as error:
            error.add_note(f"in seed {seed}")
            raise
        show(run, time.process_time() - before, options)
        seeds += 1
        counts.update(run.counts)
        counts.update(("surprise", text) for text in run.trace.surprises)
        counts.update({("violation", violation.kind) for violation in run.violations})
    if seeds > 1:
        report(counts, seeds, time.process_time() - started)
    return any(what == "violation" for what, _ in counts)


if __name__ == "__main__":
    sys.exit(main())
