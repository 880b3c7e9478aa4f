"""Whether a function of a path's noise jumps."""

from collections.abc import Callable

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor

_HALVINGS = 12
_LAST = 4  # halvings, over which a kink's bend falls sixteenfold and a jump's stays
_ROUNDINGS = 100  # a bend of fewer units in the last place is not told from rounding
_LEAST = 1e-4  # of the spread: a difference, as S - K, keeps the rounding of its larger terms


def any_jump(total: Callable[[Tensor], Tensor], noise: Array, seed: int) -> bool:
    """Halve lines between random paths, keeping the half that bends more: only a jump survives.

    `total` takes noise [draw, path, noise] to [path]. Second differences are blind to a slope,
    however steep.
    """
    random = np.random.default_rng(seed)
    # Long lines cross rare jumps, and short ones are not led astray by kinks and curves.
    lengths = np.exp(random.uniform(np.log(0.05), np.log(2), (noise.shape[1], 1)))
    line = (lengths * np.roll(noise, 1, axis=1)).astype(noise.dtype)

    def at(share: Array) -> Array:
        return np.asarray(total(noise + share[:, None].astype(noise.dtype) * line), float)

    start, length, bends = np.zeros(noise.shape[1]), 1.0, []
    a, b, c = (at(start + share) for share in (0, 0.5, 1))
    for _ in range(_HALVINGS):
        length /= 2
        early, late = at(start + 0.5 * length), at(start + 1.5 * length)
        first, second = np.abs(a - 2 * early + b), np.abs(b - 2 * late + c)
        a, b, c = np.where(first > second, [a, early, b], [b, late, c])
        start += length * (first <= second)
        bends.append(np.maximum(first, second))
    # A kink beside an end keeps its bend too, but bends far more on a wider line around it.
    bends.insert(-1, np.abs(at(start - 1.5 * length) - 2 * b + at(start + 2.5 * length)))
    floor = _ROUNDINGS * np.finfo(noise.dtype).eps * (np.abs(b) + np.abs(b).mean())
    floor += _LEAST * b.std()
    return bool(np.any((bends[-1] > floor) & (bends[-1] > 0.7 * np.max(bends[-_LAST - 2 :], 0))))
