"""Repair: which racks send what to whom, and the program that each of them runs.

`plan_repair` gives the steps. In a step, every helper rack reads `step.reads(profile, rack)` from its
nodes, runs `helper_program` and sends the message to the host, which runs `host_program`.
"""

from rackmsr_codec.errors import Unrecoverable
from rackmsr_codec.repair.planner import STRATEGIES, Plan, plan_repair
from rackmsr_codec.repair.programs import helper_program, host_program
from rackmsr_codec.repair.step import Read, Step, Word

__all__ = [
    "STRATEGIES",
    "Plan",
    "Read",
    "Step",
    "Unrecoverable",
    "Word",
    "helper_program",
    "host_program",
    "plan_repair",
]
