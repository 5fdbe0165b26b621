"""What a way of running a cluster has to provide. Processes and containers both do."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from rackmsr_deploy.config.model import Config, Member
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.processes.registry import Held


@dataclass
class Started:
    # The members that were not running, or had to restart.
    names: set[str] = field(default_factory=set)
    # Why a member could not start, by name.
    failures: dict[str, str] = field(default_factory=dict)
    # Members whose port something else had taken.
    moved: set[str] = field(default_factory=set)

    def reason(self, name: str) -> str:
        """Why it failed, without the name that its own last line starts with."""
        return self.failures[name].removeprefix(f"{name} cannot run: ")

    def check(self, names: Iterable[str]) -> None:
        """Raise for the first of these that failed."""
        for name in filter(self.failures.__contains__, names):
            raise DeployError(f"{name} cannot start: {self.reason(name)}")


class Driver(Protocol):
    """`target` is what the user named: a rack's name means the rack as a whole."""

    def start(self, config: Config, members: list[Member]) -> Started:
        """Start those that are not running, or run on old settings; stop what `config` no longer has.

        Returns once each serves or has failed. If a port is taken, changes it in `config`.
        """

    def stop(self, members: list[Member] | None = None) -> None:
        """Stop these, or else everything, keeping the data."""

    def destroy(self) -> None:
        """Remove the data that a stopped cluster has outside its folder."""

    def hold(self, config: Config, fault: Held, target: str) -> None: ...

    def release(self, config: Config, target: str) -> None:
        """Undo `hold`, so that `start` can do the rest."""

    def wipe(self, config: Config, members: list[Member]) -> None:
        """Empty the data folders of running nodes, or of a stopped coordinator."""

    def corrupt(self, config: Config, nodes: list[Member]) -> int:
        """Flip a byte in some shards of each node. Returns in how many."""

    def move_catalog(self, config: Config, environment: dict[str, str]) -> None:
        """Run the catalog's mover where it can read the SQLite file."""

    def received_bytes(self, hosts: list[str]) -> list[int]:
        """The kernel's count for each of these containers, or nothing if there are no containers."""
