"""What a seller is left with who follows a solution's hedge."""

from typing import Any

import numpy as np

from deepbsde_tf._backend import Array, like, tf
from deepbsde_tf.engine.run import Stream, random_key


def sample_paths(scheme: Any, paths: int) -> tuple[Array, Array]:
    """Fresh states [time + 1, path, state] and their noise [time, path, noise]."""
    xi = scheme.noise(random_key(scheme.plan.settings.seed, Stream.DIAGNOSIS), paths)
    return scheme.problem.simulate(scheme.times, scheme.x0, xi).numpy(), xi.numpy()


def hedging_errors(scheme: Any, price: float, x: Array, xi: Array) -> tuple[Array, Array]:
    """The seller's discounted profit [path], hedged at each grid time and not hedged at all.

    The buyer follows the policy, or waits until maturity where the method has none.
    """
    problem, paths = scheme.problem, x.shape[1]
    alive, discount, paid, gains = np.ones(paths, bool), np.ones(paths), np.zeros(paths), 0.0
    for step, time in enumerate(scheme.times):
        state = tf.constant(x[step])
        t, answers = like(time, state), scheme.query(tf.constant(step), state)
        stops = alive & (np.asarray(answers.get("exercise", False)) | (step == scheme.steps))
        paid += stops * discount * problem.payoff(t, state).numpy()[:, 0]
        alive &= ~stops
        if step < scheme.steps:
            h = like(scheme.times[step + 1] - time, state)
            moves = problem.market.innovation(t, h, state, tf.constant(xi[step]))
            gain = tf.reduce_sum(answers["hedge"] * moves[:, : problem.assets], axis=1).numpy()
            gains += alive * discount * gain
            discount *= problem.discount(t, h, state).numpy()[:, 0]
    return price + gains - paid, price - paid
