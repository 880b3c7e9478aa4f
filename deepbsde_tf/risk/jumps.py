"""Whether a user's code jumps anywhere along a path."""

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled, like, tf
from deepbsde_tf.engine.scheme import Scheme
from deepbsde_tf.methods.policy import flows

_HALVINGS = 12
_LAST = 4  # halvings, over which a kink's bend falls sixteenfold and a jump's stays
_ROUNDINGS = 100  # a bend of fewer units in the last place is not told from rounding


def has_jumps(scheme: Scheme) -> bool:
    """Halve lines between random paths, keeping the half that bends more: only a jump survives.

    The lines run through the noise, so they cross a jump of the market's step as they cross one
    of any date's payoff. Second differences are blind to a slope, however steep.
    """
    problem = scheme.problem
    if problem.contract.jumps or not problem.own_code:
        return bool(problem.contract.jumps)
    total = compiled(lambda xi: _all_amounts(scheme, xi))
    noise = scheme.calibration_noise().numpy()
    random = np.random.default_rng(scheme.plan.settings.seed)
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
    floor = _ROUNDINGS * np.finfo(noise.dtype).eps * (np.abs(b) + np.abs(b).mean())
    return bool(np.any((bends[-1] > floor) & (bends[-1] > 0.7 * np.max(bends[-_LAST - 1 :], 0))))


def _all_amounts(scheme: Scheme, xi: Tensor) -> Tensor:
    """The sum of all that a path could pay on any date, discounted: [path]."""
    problem = scheme.traced()
    paths = problem.simulate(problem.x0[None], xi)
    amounts = problem.exercise_values(paths.x[:-1])
    amounts = tf.nn.relu(amounts) if problem.never_negative else amounts
    paid = like(scheme.exercisable[:-1, None], xi) * amounts + flows(paths)[..., 0]
    final = problem.terminal(paths.x[-1])[:, 0]
    return tf.scan(lambda y, at: at[0] + at[1] * y, (paid, paths.carry), final, reverse=True)[0]
