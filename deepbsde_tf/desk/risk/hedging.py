"""What a seller is left with who follows a solution's hedge."""

import numpy as np

from deepbsde_tf.core.backend import Array, tf
from deepbsde_tf.core.problem import Paths
from deepbsde_tf.desk.pricing.schemes import TradeScheme
from deepbsde_tf.solvers.stopping.policy import flows
from deepbsde_tf.training.streams import Stream, random_key


def sample_paths(scheme: TradeScheme, paths: int) -> Paths:
    problem = scheme.traced()
    xi = scheme.noise(random_key(scheme.plan.settings.seed, Stream.DIAGNOSIS), paths)
    walked: Paths = problem.simulate(problem.x0[None], xi, detail=True)
    return walked


def hedging_errors(scheme: TradeScheme, price: float, paths: Paths) -> tuple[Array, Array]:
    """The seller's discounted profit [path], hedged at each grid time and not hedged at all.

    Rights are used as the policy says, or at maturity where the method has none.
    """
    problem, count = scheme.traced(), paths.x.shape[1]
    amounts, cash = problem.exercise_values(paths.x[:-1]).numpy(), flows(paths).numpy()[..., 0]
    moves = paths.detail.innovation.numpy()[..., : problem.assets]
    rights, discount = np.full(count, problem.rights), np.ones(count)
    paid, gains = np.zeros(count), np.zeros(count)
    for step in range(scheme.steps):
        state = np.column_stack([paths.x[step], rights])[:, : scheme.state_size]
        answers = scheme.query(tf.constant(step), scheme.constant(state))
        used = (rights > 0) & np.asarray(answers.get("exercise", False))
        paid += used * discount * amounts[step]
        rights = rights - used
        if (called := (rights > 0) & np.asarray(answers.get("issuer_exercise", False))).any():
            paid += called * discount * answers["value"].numpy()
            rights = rights - called
        if used.any() and problem.rights > 1:  # hedge what is left
            state[:, -1] = rights
            answers = scheme.query(tf.constant(step), scheme.constant(state), tf.constant(False))
        discount *= rights > 0
        paid += discount * cash[step]
        gains += discount * np.sum(answers["hedge"].numpy() * moves[step], axis=1)
        discount *= paths.discounts[step].numpy()
    paid += discount * problem.terminal(paths.x[-1]).numpy()[:, 0]
    return price + gains - paid, price - paid
