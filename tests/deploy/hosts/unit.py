"""The shipped unit, read as systemd would."""

import shlex
from pathlib import Path

from tests.harness import COMMAND

EXAMPLES = Path(__file__).parents[3] / "deploy" / "hosts"
UNIT = EXAMPLES / "rackmsr.service"
PROGRAM = "/opt/rackmsr/bin/rackmsr"


def settings():
    lines = [line for line in UNIT.read_text().splitlines() if "=" in line and not line.startswith("#")]
    return dict(line.split("=", 1) for line in lines)


def command_line(folder):
    ours = {PROGRAM: COMMAND, "/etc/rackmsr": [str(folder)]}
    return [part for word in shlex.split(settings()["ExecStart"]) for part in ours.get(word, [word])]
