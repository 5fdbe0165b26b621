"""A container's health check: whether every process that it should hold listens. Kept quick to load."""

import json
import os
import sys
from pathlib import Path

from rackmsr_deploy.config import addresses

# systemd's name for it, which the image uses too.
RUN_VARIABLE = "RUNTIME_DIRECTORY"


def expect(run: Path, listeners: dict[str, list[str]]) -> None:
    run.mkdir(parents=True, exist_ok=True)
    (run / "listeners.new").write_text(json.dumps(listeners))
    (run / "listeners.new").replace(run / "listeners.json")


def by_name(run: Path) -> dict[str, bool]:
    """Whether each listens; empty until `rackmsr serve` has read its configuration."""
    try:
        listeners = json.loads((run / "listeners.json").read_bytes())
    except FileNotFoundError:
        return {}
    return {
        name: all(addresses.is_listening(address.replace("0.0.0.0", addresses.LOOPBACK)) for address in bound)
        for name, bound in listeners.items()
    }


if __name__ == "__main__":
    found = by_name(Path(os.environ[RUN_VARIABLE]))
    if not (found and all(found.values())):
        sys.exit(f"not listening: {', '.join(name for name in found if not found[name]) or 'everything'}")
