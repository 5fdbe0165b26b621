"""A disk fault that lasts must show in the notes of status."""

from collections import Counter
from contextlib import suppress

from rackmsr import RackmsrError
from tests.simulator.judge.violations import Kind

_LOOK_SECONDS = 10
# So many in a row, with the node in reach and in one life. A slow disk takes three trial writes to tell.
_LOOKS = 5


def wait_and_expect(run, seconds, hosts):
    """Waits as `run.wait` does."""
    if hosts and seconds > _LOOKS * _LOOK_SECONDS:
        run.start(_look, run, hosts, run.scheduler.now + seconds)
    run.wait(seconds)


def _look(run, hosts, end):
    unnoticed, since = Counter(), run.scheduler.now
    for _ in range(_LOOKS):
        with suppress(RackmsrError):
            if run.wait(_LOOK_SECONDS):
                status = run.operator.store.status()
                if run.scheduler.now < end and not run.calm:
                    run.counts["answer", "status, during a lasting disk fault"] += 1
                    unnoticed.update((host, host.lives) for host in hosts if _is_unnoticed(status, host.name))
    for (host, _), count in unnoticed.items():
        if count == _LOOKS:
            run.violate(Kind.NO_NOTE, f"the disk of {host.name}", since=since)


def _is_unnoticed(status, name):
    """One that does not answer cannot be judged."""
    answers = any(
        n.name == name and (n.state == "up" or n.detail.startswith(f"{name}: ")) for n in status.nodes
    )
    noted = [each for each in status.conditions if each.subject == name and each.kind.startswith("disk-")]
    return answers and not any(each.message in note for each in noted for note in status.notes)
