"""Repair: which racks send what to whom, and the program that each of them runs.

`plan_repair` gives the steps. In a step, every helper rack reads `step.reads(profile, rack)` from its
nodes, runs `helper_program` and sends the message to the host, which runs `host_program`. What
that gives for the shards of a partner rack is sent there, and finished by `partner_program`.
"""

from rackmsr_codec.errors import Unrecoverable
from rackmsr_codec.repair.planner import STRATEGIES, Plan, plan_repair
from rackmsr_codec.repair.programs import helper_program, host_program, partner_program
from rackmsr_codec.repair.step import Read, Root, Step, Word

__all__ = [
    "STRATEGIES",
    "Plan",
    "Read",
    "Root",
    "Step",
    "Unrecoverable",
    "Word",
    "helper_program",
    "host_program",
    "partner_program",
    "plan_repair",
]
