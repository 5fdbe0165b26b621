"""What a seed decides before its run begins: the code, the settings, the pace, and which faults are on."""

import random
from dataclasses import dataclass

# Racks, nodes in each, and k; and how often each is drawn. In a small code a rare overlap is less rare.
_PROFILES = {
    (3, 1, 1): 1,
    (4, 1, 2): 5,
    (3, 2, 2): 3,
    (3, 2, 3): 3,
    (4, 2, 4): 4,
    (3, 3, 4): 1,
    (6, 3, 12): 1,
}
_SHARE_WITH_HOURS = 0.1


@dataclass(frozen=True)
class Setup:
    seed: int
    profile: tuple[int, int, int]
    spare_racks: int
    spare_nodes: int
    coordinators: int
    write_quorum: int
    stripes_per_segment: int
    auto_repair: bool
    repair_delay_seconds: float
    scrub_interval_seconds: float
    clients: int
    # Whether there are also users of versions, lifecycle rules and scoped keys.
    curators: bool
    think_seconds: float
    # How often the clients all turn to one key at one moment.
    race_share: float
    # Faults begin during two storms of this length, with a lull between them in which some last on.
    storm_seconds: float
    lull_seconds: float
    # By the name of each fault that is on, the mean time between two of them.
    faults: dict[str, float]
    # In each rack.
    relayers: int

    @classmethod
    def draw(cls, seed, fault_names, *, only=(), without=()):
        """Turning a fault off changes nothing else of the setup, nor when the other faults strike."""
        rng = random.Random(f"{seed} setup")
        [profile] = rng.choices(list(_PROFILES), list(_PROFILES.values()))
        n, k = profile[0] * profile[1], profile[2]
        share_on = rng.choice([0.1, 0.2, 0.3, 0.5])
        faults = {}
        for name in fault_names:
            own = random.Random(f"{seed} setup {name}")
            on, gap = own.random() < share_on, own.choice([50, 100, 200]) * share_on
            if (name in only if only else on) and name not in without:
                faults[name] = gap
        return cls(
            seed,
            profile,
            spare_racks=rng.choice([0, 0, 1]),
            spare_nodes=rng.choice([0, 0, 1]) if n < 12 else 0,
            coordinators=rng.choice([1, 2]),
            write_quorum=rng.randint(k + 1, n),
            stripes_per_segment=rng.choice([1, 2, 4]),
            auto_repair=rng.random() < 0.8,
            repair_delay_seconds=rng.choice([0, 5, 60]),
            scrub_interval_seconds=rng.choice([0, 600, 86_400]),
            clients=rng.randint(2, 4),
            curators=random.Random(f"{seed} curators").random() < 0.4,
            think_seconds=rng.choice([2, 5, 15]),
            race_share=rng.choice([0.0, 0.3, 0.8]),
            storm_seconds=rng.choice([60, 120]),
            lull_seconds=rng.choice([3700, 3700, 7300]) if rng.random() < _SHARE_WITH_HOURS else 0.0,
            faults=faults,
            relayers=rng.choice([1, 1, 2, 3]),
        )

    def __str__(self):
        racks, nodes, k = self.profile
        return (
            f"{k}+{racks * nodes - k} on {racks + self.spare_racks} racks of {nodes + self.spare_nodes}, "
            f"{self.relayers} relayers in each, quorum {self.write_quorum}, "
            f"{self.coordinators} coordinators, {self.clients} clients; "
            f"faults: {', '.join(self.faults) or 'none'}"
        )
