"""Noise from scrambled Sobol points, laid along paths by a Brownian bridge."""

import functools
from collections import deque
from collections.abc import Sequence

import numpy as np

from deepbsde_tf._backend import Array, Function, Tensor, graph, tf
from deepbsde_tf.engine.streams import inverted, quick_normals

_BITS, _TABLE_BITS = 30, 7
_MOST_NODES, _MOST_DIMENSIONS = 32, 256  # later coordinates gain little over random numbers


class Bridge:
    """xi = B z + (1 - B B^T) e, which is standard normal if z and e are.

    The points z [node, noise, path] set the path at its most telling times, and along the
    principal components of the assets. Random numbers e fill in the rest.
    """

    def __init__(
        self, times: Array, key_dates: Array, loadings: Array | None, noises: int, dtype: str
    ) -> None:
        self.steps, self.noises, self.dtype = len(times) - 1, noises, dtype
        count = int(np.clip(_MOST_DIMENSIONS // noises, 1, _MOST_NODES))
        ends = _halving_order(times, key_dates)[:count]
        reach = np.sqrt(np.diff(times))[:, None] * (np.arange(self.steps)[:, None] < ends)
        self.nodes = len(ends)
        basis = tf.constant(np.linalg.qr(reach)[0], dtype)
        loadings = np.eye(noises) if loadings is None else np.asarray(loadings)
        common = loadings.sum(axis=0)  # where components tie, that of all assets together leads
        spread = loadings.T @ loadings + 1e-3 * np.outer(common, common) / noises
        components = np.linalg.eigh(spread)[1][:, ::-1]
        self.matrices = basis, tf.constant(np.kron(np.eye(self.nodes), components), dtype)

    def noise(self, points: Array, key: Tensor) -> Tensor:
        """xi [step, noise, path] from points [path, node * noise]."""
        return bridged(self.dtype)(tf.constant(points), *self.matrices, key)


@functools.cache
def bridged(dtype: str) -> Function:
    """(points, *matrices, key) -> xi: one graph for all sizes."""

    def noise(points: Tensor, basis: Tensor, rotation: Tensor, key: Tensor) -> Tensor:
        (steps, nodes), paths = tf.unstack(tf.shape(basis)), tf.shape(points)[0]
        z = tf.reshape(tf.matmul(rotation, inverted(points), transpose_b=True), [nodes, -1])

        def filled_in() -> Tensor:
            e = quick_normals(key, [steps, tf.shape(z)[1]], dtype)
            return e + basis @ (z - tf.matmul(basis, e, transpose_a=True))

        return tf.reshape(tf.cond(nodes < steps, filled_in, lambda: basis @ z), [steps, -1, paths])

    matrix = tf.TensorSpec([None, None], dtype)
    return graph(noise).get_concrete_function(*[matrix] * 3, tf.TensorSpec([2], tf.int64))


class Scramble:
    """One randomisation of the Sobol sequence. Its mean is unbiased, and independent of others'.

    It is Matousek's linear scramble with a digital shift. SciPy has the same, but takes a second to
    import, which is longer than a note takes to price.
    """

    def __init__(self, bridge: Bridge, seed: Sequence[int]) -> None:
        random, self._dtype = np.random.default_rng(list(seed)), bridge.dtype
        digits = _direction_digits(bridge.nodes * bridge.noises)
        # A digit stays, and flips each later one at random.
        bits = random.integers(2**_BITS, size=(_BITS + 1, digits.shape[2]), dtype=np.int32)
        places = (1 << np.arange(_BITS, dtype=np.int32))[:, None]
        columns, self._taken = places | bits[1:] & (places - 1), 0
        self._directions = np.bitwise_xor.reduce(digits & columns[:, None], axis=0)
        self._first = bits[:1]
        for direction in self._directions[:_TABLE_BITS]:
            self._first = np.concatenate([self._first, self._first ^ direction])

    def take(self, count: int) -> Array:
        """The next points: [count, node * noise]. Point i adds the directions of i's bits."""
        (begin, skipped), self._taken = divmod(self._taken, 2**_TABLE_BITS), self._taken + count
        blocks = np.arange(begin, -(-self._taken >> _TABLE_BITS))
        offsets = np.zeros((len(blocks), 1, self._first.shape[1]), np.int32)
        for bit in range(int(blocks[-1]).bit_length()):
            offsets[blocks >> bit & 1 == 1] ^= self._directions[_TABLE_BITS + bit]
        points = (offsets ^ self._first).reshape(-1, offsets.shape[2])[skipped : skipped + count]
        return np.multiply(points, 2.0**-_BITS, dtype=self._dtype, casting="unsafe")


@functools.lru_cache(8)
def _direction_digits(dimensions: int) -> Array:
    """TensorFlow's direction numbers as masks, -1 for a binary 1: [digit, direction, dimension]."""
    # It lists the points in Gray's order, in which direction k alone makes point 2^(k + 1) - 1.
    points = [
        tf.math.sobol_sample(dimensions, 1, 2 ** (k + 1) - 2, tf.float64) for k in range(_BITS)
    ]
    numbers = (np.concatenate(points) * 2**_BITS).astype(np.int32)
    return np.asarray(-(numbers >> np.arange(_BITS, dtype=np.int32)[:, None, None] & 1))


def _halving_order(times: Array, key_dates: Array) -> Array:
    """Indices of `times`: the last, then the key dates, then the rest; each halves a gap."""
    is_key = np.isin(np.arange(len(times)), np.searchsorted(times, key_dates))
    order, gaps, later = [len(times) - 1], deque([(0, len(times) - 1)]), deque[tuple[int, int]]()
    while (gaps or later) and len(order) < _MOST_NODES:
        plain = not gaps
        start, end = (gaps or later).popleft()
        inside = np.arange(start + 1, end)
        if not plain and not is_key[inside].any():
            later.append((start, end))
        elif len(inside):
            inside = inside if plain else inside[is_key[inside]]
            middle = inside[np.abs(times[inside] - (times[start] + times[end]) / 2).argmin()]
            order.append(middle)
            (later if plain else gaps).extend([(start, middle), (middle, end)])
    return np.array(order)
