"""The long run: `make chaos`, or `python -m tests.chaos --faults 500 --seed 1`."""

import argparse
import random
import sys
from contextlib import ExitStack

from tests.chaos.run import run
from tests.harness import SMALL
from tests.postgres import running_server

parser = argparse.ArgumentParser(prog="python -m tests.chaos")
parser.add_argument("--faults", type=int, default=500)
parser.add_argument("--seed", type=int, default=random.randrange(10**6))
parser.add_argument("--small", action="store_true", help="4 + 4 on 4 racks instead of the default code")
parser.add_argument("--postgres", action="store_true", help="two coordinators on PostgreSQL")
parser.add_argument("--spares", action="store_true", help="a spare rack, and a spare node in each rack")
arguments = parser.parse_args()

with ExitStack() as stack:
    options = dict(SMALL) if arguments.small else {}
    if arguments.postgres:
        options |= {"catalog": stack.enter_context(running_server()).new_database(), "coordinators": 2}
    if arguments.spares:
        options |= {"spare_racks": 1, "spare_nodes": 1}
    result = run(arguments.seed, arguments.faults, lambda line: print(line, flush=True), **options)

print(f"{result.faults.total()} faults: {dict(result.faults)}")
print(f"{result.operations.total()} operations on {result.keys} keys: {dict(result.operations)}")
print("\n".join(result.violations) or "no lost object, no wrong byte, and all space returned")
sys.exit(bool(result.violations))
