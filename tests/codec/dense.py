"""The field and the parity checks written out from their definitions, sharing nothing with the codec."""

import numpy as np

from rackmsr_codec import Profile


def _products() -> np.ndarray:
    table, multiple = np.zeros((256, 256), int), np.arange(256)
    for bit in range(8):
        table ^= np.outer(np.arange(256) >> bit & 1, multiple)
        multiple = multiple << 1 ^ (multiple >> 7) * 0x11D
    return table.astype(np.uint8)


PRODUCTS = _products()


def times(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.array([np.bitwise_xor.reduce(PRODUCTS[line[:, None], rows]) for line in matrix])


def powers(base: int, count: int) -> list[int]:
    values = [1]
    while len(values) < count:
        values.append(int(PRODUCTS[values[-1], base]))
    return values


def parity_checks(profile: Profile, coefficients) -> np.ndarray:
    """Of shape (r·l, n, l): a row for each check and layer, a column for each shard and layer."""
    size, slices, layers = profile.nodes_per_rack, profile.slices, profile.subpacketization
    checks = np.zeros((profile.r, layers, profile.n, layers), np.uint8)
    for shard, layer in np.ndindex(profile.n, layers):
        rack, node = divmod(shard, size)
        group, member = divmod(rack, slices + (profile.family == "compact"))
        digit = layer // slices**group % slices
        value = coefficients[rack * slices + digit]
        point = PRODUCTS[value, powers(2, 255)[255 // size * node]] if size % 2 else value ^ node
        checks[:, layer, shard, layer] = powers(point, profile.r)
        if member < slices:
            checks[:, layer + (member - digit) * slices**group, shard, layer] = powers(point, profile.r)
    return checks.reshape(-1, profile.n, layers)
