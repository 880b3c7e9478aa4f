"""Whether a user's code jumps anywhere along a path."""

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Tensor, compiled, tf
from deepbsde_tf.desk.pricing.schemes import TradeScheme
from deepbsde_tf.solvers.stopping.claim import NO_OFFER
from deepbsde_tf.solvers.stopping.policy import flows
from deepbsde_tf.training.jump_search import any_jump


def has_jumps(scheme: TradeScheme) -> bool:
    """The search runs through the noise, so it crosses a jump of the market's step as it crosses
    one of any date's payoff.
    """
    problem = scheme.problem
    if problem.contract.jumps or not problem.own_code:
        return bool(problem.contract.jumps)
    total = compiled(lambda xi: _all_amounts(scheme, xi))
    return any_jump(total, scheme.calibration_noise().numpy(), scheme.plan.settings.seed)


def _all_amounts(scheme: TradeScheme, xi: Tensor) -> Tensor:
    """The sum of all that a path could pay on any date, discounted: [path]."""
    problem = scheme.traced()
    paths = problem.simulate(problem.x0[None], xi)
    amounts = problem.exercise_values(paths.x[:-1])
    amounts = tf.nn.relu(amounts) if problem.never_negative else amounts
    if problem.claim.is_game:
        offers = amounts, problem.call_values(paths.x[:-1])
        amounts = sum(each * like(tf.abs(each) < 1e-3 * NO_OFFER, xi) for each in offers)
    paid = like(scheme.exercisable[:-1, None], xi) * amounts + flows(paths)[..., 0]
    final = problem.terminal(paths.x[-1])[:, 0]
    return tf.scan(lambda y, at: at[0] + at[1] * y, (paid, paths.discounts), final, reverse=True)[0]
