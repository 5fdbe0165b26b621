"""The shape of a code, with none of the limits that a field or a running cluster adds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parameters:
    """n̄ `racks` of u `nodes_per_rack`, `k` data shards, and d̄ `helpers` racks to a repair.

    `family` is "optimal-access" (Theorem 1) or "compact" (Theorem 2). The paper starts at d̄ = k̄ + 1;
    d̄ = k̄ is allowed here and gives a Reed-Solomon code. Raises ValueError outside the storage model.
    """

    racks: int
    nodes_per_rack: int
    k: int
    helpers: int
    family: str = "optimal-access"

    def __post_init__(self) -> None:
        if self.family not in ("optimal-access", "compact"):
            raise ValueError(f"family must be 'optimal-access' or 'compact', not {self.family!r}")
        if self.nodes_per_rack < 1 or self.racks < 2:
            raise ValueError(
                f"a code needs 2 racks or more of 1 node or more, not {self.racks} of {self.nodes_per_rack}"
            )
        most_data = self.nodes - self.nodes_per_rack
        if not self.nodes_per_rack <= self.k <= most_data:
            raise ValueError(
                f"k must be {self.nodes_per_rack} to {most_data}, so that data and parity "
                f"each fill a rack, not {self.k}"
            )
        if not self.data_racks <= self.helpers < self.racks:
            raise ValueError(f"helpers must be {self.data_racks} to {self.racks - 1}, not {self.helpers}")

    @property
    def nodes(self) -> int:
        """n = n̄u. Node number x·u + g is at position g of rack x."""
        return self.racks * self.nodes_per_rack

    @property
    def parities(self) -> int:
        """r = n − k."""
        return self.nodes - self.k

    @property
    def data_racks(self) -> int:
        """k̄ in k = k̄u + v."""
        return self.k // self.nodes_per_rack

    @property
    def optimal_losses(self) -> int:
        """u − v: the most losses in one rack that are repaired at the cut-set bound."""
        return self.nodes_per_rack - self.k % self.nodes_per_rack

    @property
    def slices(self) -> int:
        """s̄ = d̄ − k̄ + 1."""
        return self.helpers - self.data_racks + 1

    @property
    def group_width(self) -> int:
        """Racks in a full group: s̄, or s̄ + 1 in the compact family."""
        return self.slices + (self.family == "compact")

    @property
    def groups(self) -> int:
        """ñ, which counts a short last group."""
        return -(-self.racks // self.group_width)

    @property
    def subpacketization(self) -> int:
        """l = s̄^ñ."""
        return int(self.slices**self.groups)

    def place(self, rack: int) -> tuple[int, int]:
        """(a, b): the group of a rack, and which member of that group it is."""
        if not 0 <= rack < self.racks:
            raise ValueError(f"rack must be 0 to {self.racks - 1}, not {rack}")
        return divmod(rack, self.group_width)

    def racks_in(self, group: int) -> range:
        """The racks of a group. Truncating the code leaves the last group short."""
        return range(self.racks)[group * self.group_width : (group + 1) * self.group_width]

    def nodes_in(self, rack: int) -> range:
        """The node numbers of a rack."""
        return range(rack * self.nodes_per_rack, (rack + 1) * self.nodes_per_rack)

    def rack_checks(self, word: int) -> int:
        """Checks a layer in the rack code of word w: n̄ − k̄ if w < u − v, else one fewer."""
        if not 0 <= word < self.nodes_per_rack:
            raise ValueError(f"word must be 0 to {self.nodes_per_rack - 1}, not {word}")
        return self.racks - self.data_racks - (word >= self.optimal_losses)
