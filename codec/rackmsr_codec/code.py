"""A code: a profile with verified coefficients."""

import operator
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from rackmsr_codec.checks import Rack
from rackmsr_codec.coefficients import search, verify
from rackmsr_codec.compiler.circuit import Circuit
from rackmsr_codec.compiler.linker import link
from rackmsr_codec.compiler.racks import decode
from rackmsr_codec.errors import CoefficientError, Unrecoverable
from rackmsr_codec.kernel import aligned_empty
from rackmsr_codec.profile import Profile
from rackmsr_codec.program import PROGRAMS, Program


class Code:
    """A systematic rack-aware MSR code over GF(2^8), safe to share between threads.

    A shard is l sub-chunks of m bytes each, for any m. Without `coefficients` a deterministic search
    finds some; store them with the data, since another version may find others. Raises ProfileError
    or CoefficientError, both of them ValueErrors.
    """

    def __init__(
        self,
        racks: int = 6,
        nodes_per_rack: int = 3,
        k: int = 12,
        helpers: int | None = None,
        family: str = "optimal-access",
        coefficients: Iterable[int] | None = None,
    ) -> None:
        profile = Profile(racks, nodes_per_rack, k, helpers, family)
        try:
            values = search(profile) if coefficients is None else tuple(map(operator.index, coefficients))
        except TypeError:
            raise CoefficientError(f"coefficients must be whole numbers, not {coefficients!r}") from None
        verify(profile, values)
        self._profile = profile
        self._coefficients = values
        self._hash = hash((profile, values))
        self._racks = tuple(
            Rack(profile, rack, values[rack * profile.slices : (rack + 1) * profile.slices])
            for rack in range(racks)
        )

    @classmethod
    def from_profile(cls, profile: Profile, coefficients: Iterable[int] | None = None) -> "Code":
        return cls(
            profile.racks, profile.nodes_per_rack, profile.k, profile.helpers, profile.family, coefficients
        )

    @property
    def profile(self) -> Profile:
        return self._profile

    @property
    def coefficients(self) -> tuple[int, ...]:
        """λ: s̄ field elements for each rack."""
        return self._coefficients

    @property
    def subpacketization(self) -> int:
        return self._profile.subpacketization

    @property
    def rack_checks(self) -> tuple[Rack, ...]:
        """Each rack's place in the parity checks, for compiling programs."""
        return self._racks

    def encoder(self) -> Program:
        """The program from the k data shards to the r parity shards."""
        profile = self._profile
        return self.decoder(tuple(range(profile.k)), tuple(range(profile.k, profile.n)))

    def decoder(self, have: Sequence[int], want: Sequence[int]) -> Program:
        """The program from exactly k shards to any shards, data or parity, each in the order given.

        Raises Unrecoverable if `have` is too short, and ValueError if it is otherwise wrong.
        """
        have, want = tuple(have), tuple(want)
        return PROGRAMS.get((self, have, want), lambda: self._compile_decoder(have, want))

    def encode(self, data: NDArray[np.uint8], out: NDArray[np.uint8] | None = None) -> NDArray[np.uint8]:
        """The parity (r, l, m) of data (k, l, m), written to `out` if that is given."""
        profile, layers = self._profile, self.subpacketization
        width = _check_array("data", data, (profile.k, layers, None))
        out = _output(out, (profile.r, layers, width))
        self.encoder().run([np.ascontiguousarray(shard) for shard in data], list(out), width)
        return out

    def decode(
        self, shards: Mapping[int, NDArray[np.uint8]], out: NDArray[np.uint8] | None = None
    ) -> NDArray[np.uint8]:
        """The data (k, l, m), from k or more shards (l, m) by index, written to `out` if that is given.

        It uses the k lowest indices and trusts their bytes. Raises Unrecoverable with fewer than k.
        """
        profile, layers = self._profile, self.subpacketization
        by_index = {operator.index(index): shard for index, shard in shards.items()}
        profile.check_shards("shards", tuple(by_index))
        width = None
        for index, shard in by_index.items():
            width = _check_array(f"shard {index}", shard, (layers, width))
        if width is None or len(by_index) < profile.k:
            raise Unrecoverable(len(by_index), profile.k)
        have = tuple(sorted(by_index)[: profile.k])
        out = _output(out, (profile.k, layers, width))
        inputs = [np.ascontiguousarray(by_index[index]) for index in have]
        self.decoder(have, tuple(range(profile.k))).run(inputs, list(out), width)
        return out

    def _compile_decoder(self, have: tuple[int, ...], want: tuple[int, ...]) -> Program:
        profile = self._profile
        profile.check_shards("have", have)
        profile.check_shards("want", want)
        if len(have) < profile.k:
            raise Unrecoverable(len(have), profile.k)
        if len(have) > profile.k:
            raise ValueError(f"have must name exactly k = {profile.k} shards, not {len(have)}")
        circuit = Circuit([self.subpacketization] * profile.k)
        return link(
            circuit, decode(circuit, profile, self._racks, dict(zip(have, circuit.inputs, strict=True)), want)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (self.profile, self.coefficients) == (
            other.profile,
            other.coefficients,
        )

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Code.from_profile({self._profile}, {self._coefficients})"


def _check_array(name: str, array: object, shape: tuple[int | None, ...]) -> int:
    """Raise ValueError unless the array has this shape, where None allows any width. Returns the width."""
    if not isinstance(array, np.ndarray):
        found = type(array).__name__
    elif array.dtype == np.uint8 and array.shape[:-1] == shape[:-1] and shape[-1] in (None, array.shape[-1]):
        return int(array.shape[-1])
    else:
        found = f"{array.dtype} of shape {array.shape}"
    raise ValueError(f"{name} must be a uint8 array of shape {str(shape).replace('None', 'm')}, not {found}")


def _output(out: NDArray[np.uint8] | None, shape: tuple[int, int, int]) -> NDArray[np.uint8]:
    if out is not None:
        _check_array("out", out, shape)
        return out
    return aligned_empty(shape[0] * shape[1] * shape[2]).reshape(shape)
