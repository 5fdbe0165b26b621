"""Drives a cluster by the commands alone. Unlike `tests.harness`, it works with any release installed."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

_COMMAND_SECONDS = 240


class Program:
    def __init__(self, folder):
        self.folder = folder
        # A developer's own settings must never point it at a cluster that they care about.
        self._environment = {n: value for n, value in os.environ.items() if not n.startswith("RACKMSR_")}
        self._environment |= {"RACKMSR_DIR": str(folder), "TMPDIR": str(folder.parent)}

    def run(self, *arguments, status=0, input=""):
        """What it prints."""
        result = subprocess.run(
            [sys.executable, "-m", "rackmsr_cli", *map(str, arguments)],
            env=self._environment,
            input=input,
            capture_output=True,
            text=True,
            timeout=_COMMAND_SECONDS,
        )
        assert result.returncode == status, f"{arguments} exited {result.returncode}: {result.stderr}"
        return result.stdout

    def json(self, *arguments, status=0):
        return json.loads(self.run(*arguments, "--json", status=status))

    @contextmanager
    def running(self, *flags):
        try:
            self.run("up", *flags)
            yield self
        finally:
            self.run("down")
