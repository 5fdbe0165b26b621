"""What the Docker driver runs inside a container: `python -m rackmsr_deploy.containers.agent VERB ARGUMENT…`.

Prints its result as JSON. The faults are the local driver's own code.
"""

import json
import os
import sys
from pathlib import Path

from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.hosts import listening
from rackmsr_deploy.processes import disks
from rackmsr_deploy.processes.registry import HELD, Processes
from rackmsr_deploy.waiting import wait_for

_START_SECONDS = 120.0


def act(run: Path, verb: str, arguments: list[str]) -> object:
    processes = Processes(run)
    if verb == "start":
        return _start(run, processes, arguments)
    if verb == "corrupt":
        return sum(disks.corrupt(Path(path)) for path in arguments)
    if verb == "wipe":
        for path in arguments:
            disks.wipe(Path(path))
    elif verb == "release":
        for name in arguments:
            processes.release(name)
    else:
        processes.hold(HELD[verb], arguments)
    return None


def _start(run: Path, processes: Processes, names: list[str]) -> dict[str, bool]:
    """Let the supervisor start these. Says, of each that was not serving, whether it does now."""
    serving = listening.by_name(run)
    awaited = [name for name in names if not serving.get(name) and not processes.faults(name) - {"kill"}]
    for name in awaited:
        processes.unmark(name)
    pids: dict[str, set[int]] = {name: set() for name in awaited}

    def settled() -> bool:
        serving.update(listening.by_name(run))
        for name in awaited:
            if process := processes.find(name):
                pids[name].add(process.pid)
        # A second pid means that the first try failed.
        return all(serving.get(name) or len(pids[name]) > 1 for name in awaited)

    wait_for(settled, _START_SECONDS)
    return {name: serving.get(name, False) for name in awaited}


if __name__ == "__main__":
    try:
        print(json.dumps(act(Path(os.environ[listening.RUN_VARIABLE]), sys.argv[1], sys.argv[2:])))
    except (DeployError, OSError) as error:
        sys.exit(str(error))
