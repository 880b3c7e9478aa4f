"""Both bounds under a convex or a concave driver, after Bender, Schweizer and Zhuo.

The scheme is Y_i = max(G_i, y + h f(y, z)), with y = E_i[D Y_{i+1}], z = E_i[beta D Y_{i+1}] and
beta = xi / sqrt(h). Let V be the networks' value, and m and zeta unbiased estimates of y and z for
it. Then with e = D (Y_{i+1} - V_{i+1}), m + e and zeta + beta e are unbiased for any Y. Suppose
that f is convex, and that a step is monotone in Y_{i+1}: 1 + h (f_y + f_z . beta) >= 0.

Above: let U_i = max(G_i, y + h f(y, z)), with those estimates for Y = U. The right side is convex
in (y, z), so by Jensen's inequality E_i[U_i] is at least the scheme's step applied to U_{i+1}. By
induction, E[U_0] >= Y_0.

Below: the tangent of f at the networks' (y, z) lies below f, and is known at t_i. Let L_i use it in
place of f, and follow the policy in place of the maximum. That is linear, so the estimates' noise
has no effect on its mean, and E[L_0] <= Y_0.

For a concave f, it and its tangent change places. The price follows the policy under the tangent,
and is off only to second order in both.
"""

from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.arithmetic import last_sum, like
from deepbsde_tf.core.axes import each, finite, on_each_date
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.extrapolation import richardson
from deepbsde_tf.core.problem import Paths
from deepbsde_tf.solvers.bracket.recursion import Foresight, values_by_side
from deepbsde_tf.solvers.small_steps import grid_columns
from deepbsde_tf.solvers.stopping.policy import Decisions, policy_values
from deepbsde_tf.solvers.stopping.traced import TracedStopping
from deepbsde_tf.training.scheme import Columns

_STRIDES = (2, 4)  # steps that are joined into one, to measure the discretisation bias
COARSEST = _STRIDES[-1]
_RUNAWAY = 1e3  # times the tangent's own value, beyond which Jensen's side is cut off
_STEEP = 10.0  # a change of weight that no Lipschitz driver with weights of 0 or more comes near


class Tangent(NamedTuple):
    """The driver about the networks' (y, z); each is [time, path], and z and f_z end in [noise]."""

    y: Tensor
    z: Tensor
    f: Tensor
    f_y: Tensor
    f_z: Tensor


class Means(NamedTuple):
    """Of each period and its inner draws; each is [time, path], and two end in [noise]."""

    later: Tensor  # V_{i+1}
    m: Tensor
    zeta: Tensor
    beta: Tensor  # of the path's own noise


def driver_on(problem: TracedStopping, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """f [path] on one date, from y [path] and z [path, noise]."""
    return (problem.driver(t, x, y[:, None], z[:, None]) + tf.zeros_like(y[:, None]))[:, 0]


def tangent_at(problem: TracedStopping, x: Tensor, waiting: Tensor, z: Tensor) -> Tangent:
    """`waiting` [time, path] is y + h f, from which one step of iteration finds y."""

    def on_date(t: Tensor, h: Tensor, x: Tensor, waiting: Tensor, z: Tensor) -> tuple[Tensor, ...]:
        y = waiting - h * finite(driver_on(problem, t, x, waiting, z))
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([y, z])
            f = driver_on(problem, t, x, y, z)
        return y, f, *map(finite, tape.gradient(f, [y, z], unconnected_gradients="zero"))

    dates = each(tf.stop_gradient, (problem.starts, problem.lengths, x, waiting, z))
    y, f, f_y, f_z = on_each_date(on_date, *dates, outputs=4)
    return Tangent(y, dates[-1], f, f_y, f_z)


def beta_of(problem: TracedStopping, paths: Paths) -> Tensor:
    return paths.shocks * tf.math.rsqrt(problem.lengths)[:, None, None]


def weights(tangent: Tangent, h: Tensor, beta: Tensor) -> Tensor:
    """1 + h (f_y + f_z . beta), [time, path]. The bounds need it to be 0 or more."""
    return 1 + h[:, None] * (tangent.f_y + last_sum(tangent.f_z * beta))


class Linearised(NamedTuple):
    """The scheme under the tangent, on steps that may join several: Y_i = cash + discounts Y_next.

    Each is [step, path]. On the first step, z is `z0` + `z0_slope` Y_next, each [path, noise].
    """

    cash: Tensor
    discounts: Tensor
    z0: Tensor
    z0_slope: Tensor


def linearised(
    problem: TracedStopping, discounts: Tensor, tangent: Tangent, means: Means, stride: int = 1
) -> Linearised:
    """Each `stride` periods are one step, with the tangent of the first of them."""
    own_z = means.zeta - means.beta * (means.m - tangent.y)[..., None]
    surprises = discounts * means.later - means.m  # each has a conditional mean of zero
    discount, z = tf.ones_like(discounts[::stride]), tf.zeros_like(own_z[::stride])
    surprise, beta = tf.zeros_like(discount), tf.zeros_like(z)
    for part in (slice(offset, None, stride) for offset in range(stride)):
        surprise += discount * surprises[part]
        z += discount[..., None] * own_z[part] / stride
        beta += means.beta[part] / stride
        discount *= discounts[part]
    first, h = each(lambda values: values[::stride], tangent), stride * problem.lengths[::stride]
    weight, shortfall = weights(first, h, beta), surprise + first.y
    driver = first.f + last_sum(first.f_z * (z - first.z))
    return Linearised(
        cash=first.y + h[:, None] * driver - weight * shortfall,
        discounts=weight * discount,
        z0=(z - beta * shortfall[..., None])[0],
        z0_slope=(beta * discount[..., None])[0],
    )


def jensen_values(
    problem: TracedStopping,
    paths: Paths,
    tangent: Tangent,
    means: Means,
    choices: Foresight,
    reach: Tensor,
) -> tuple[Tensor, Tensor]:
    """Y_0 [path] under f itself, and the share of the steps [path] on which f was truncated.

    It is never further than `reach` from the networks' value.

    A driver that grows faster than linearly squares e on each step, and Y_0 would have no mean.
    Its step is therefore kept within kappa |e| of the tangent's, with kappa = sqrt(h / T). That
    is still a bound wherever the true weight is within kappa of the networks'.
    """
    side, term = -1.0 if problem.concave else 1.0, tf.reduce_sum(problem.lengths)

    def back(later: tuple[Tensor, Tensor], at: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        t, h, x, discount, weight, amount, applies, obliged, period = at

        def step(e: Tensor) -> Tensor:
            y, z = period.m + e, period.zeta + period.beta * e[:, None]
            return y + h * driver_on(problem, t, x, y, z)

        e = discount * (later[0] - period.later)
        holding, centre, far = step(e), step(0 * e), tf.sign(e) * reach
        steep = ~(tf.abs(step(far) - centre) <= _STEEP * reach)
        limit = centre + weight * e + side * tf.sqrt(h / term) * tf.abs(e)
        truncated = steep & ~(side * (holding - limit) <= 0)
        holding = tf.where(truncated, limit, holding)
        holding = tf.where(tf.abs(holding - period.m) < reach, holding, period.m + side * reach)
        chosen = tf.where(obliged, amount, choices.best(holding, amount))
        return tf.where(applies, chosen, holding), like(truncated, holding)

    weight = weights(tangent, problem.lengths, means.beta)
    dates = problem.starts, problem.lengths, paths.x[:-1], paths.discounts, weight
    rules = choices.amounts, choices.allowed[..., 0], choices.obliged[..., 0]
    final = means.later[-1]
    values, truncated = tf.scan(back, (*dates, *rules, means), (final, 0 * final), reverse=True)
    return values[0], tf.reduce_mean(truncated, axis=0)


def joins_steps(problem: TracedStopping) -> bool:
    """Whether every exercise date is still on the grid when steps are joined."""
    return problem.steps % COARSEST == 0 and not np.any(
        np.flatnonzero(problem.exercisable) % COARSEST
    )


def bounds(
    problem: TracedStopping,
    paths: Paths,
    tangent: Tangent,
    means: Means,
    policy: Decisions,
    sides: list[Foresight],
) -> Columns:
    """`policy`, `dual` and `estimate` [path, 1], with Z_0 and what tells their faults.

    The estimate follows the policy under the tangent, and is off only to second order in both.
    Where steps can be joined, the `grid_columns` hold its change on coarser grids.
    """
    final, (stops, amounts, _), upper = means.later[-1][:, None], policy, sides[-1]
    lower = sides[0] if len(sides) > 1 else Foresight.following(amounts, stops)

    def followed(stride: int) -> tuple[Linearised, Tensor, Tensor]:
        form = linearised(problem, paths.discounts, tangent, means, stride)
        dates = amounts[::stride], stops[::stride]
        values = policy_values(form.discounts, form.cash[..., None], *dates, final)
        return form, values[0], form.z0 + form.z0_slope * values[1]

    form, estimate, z0 = followed(1)
    cash, reach = form.cash[..., None], _RUNAWAY * tf.reduce_max(tf.abs(tangent.y)) + 1e-30
    bent, straight = (lower, upper) if problem.concave else (upper, lower)
    jensen, truncated = jensen_values(problem, paths, tangent, means, bent, reach)
    tangents = [straight, Foresight.following(amounts, stops & False)]
    by_tangent, held = (y[0] for y in values_by_side(form.discounts, cash, tangents, final))
    jensen = jensen[:, None]
    ends = (jensen, by_tangent) if problem.concave else (by_tangent, jensen)
    columns = dict(zip(("policy", "dual"), ends, strict=True))
    columns |= {
        "estimate": estimate,
        "held": held[:, 0],
        "z0": z0,
        "negative weights": tf.reduce_mean(like(form.discounts < 0, estimate), axis=0),
        "truncated": truncated,
        "runaway": like(tf.abs(jensen - estimate)[:, 0] > 0.5 * reach, estimate),
    }
    if joins_steps(problem):
        (_, middle, middle_z0), (_, coarse, _) = map(followed, _STRIDES)
        columns |= grid_columns([(each - estimate)[:, 0] for each in (coarse, middle, estimate)])
        columns["extrapolated z0"] = richardson(middle_z0, z0)
    return columns
