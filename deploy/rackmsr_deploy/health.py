"""A container's health check: whether every process that it should hold listens. Kept quick to load."""

import json
import os
import sys
from pathlib import Path

from rackmsr_deploy import addresses

# systemd's name for it, which the image uses too.
RUN_VARIABLE = "RUNTIME_DIRECTORY"


def expect(run: Path, listeners: dict[str, list[str]]) -> None:
    run.mkdir(parents=True, exist_ok=True)
    (run / "listeners.new").write_text(json.dumps(listeners))
    (run / "listeners.new").replace(run / "listeners.json")


def listening(run: Path) -> dict[str, bool]:
    """By name; empty until `rackmsr serve` has read its configuration."""
    try:
        listeners = json.loads((run / "listeners.json").read_bytes())
    except FileNotFoundError:
        return {}
    return {
        name: all(addresses.is_listening(address.replace("0.0.0.0", addresses.LOOPBACK)) for address in bound)
        for name, bound in listeners.items()
    }


if __name__ == "__main__":
    found = listening(Path(os.environ[RUN_VARIABLE]))
    if not (found and all(found.values())):
        sys.exit(f"not listening: {', '.join(name for name in found if not found[name]) or 'everything'}")
