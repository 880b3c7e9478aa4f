"""What the holder stands to lose on each date, should the other side default."""

import math
from typing import Annotated, Any, cast

import numpy as np
from pydantic import Field

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import by_time, rows
from deepbsde_tf.core.backend import Array, Tensor, compiled, tf, working
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Parameters, Plain, Real, share
from deepbsde_tf.core.problem import Paths
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.contracts.contract import Delivery
from deepbsde_tf.desk.risk.revaluation import contract_problem
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.stopping.claim import column
from deepbsde_tf.solvers.stopping.features import features_of
from deepbsde_tf.solvers.stopping.policy import PolicyScheme
from deepbsde_tf.solvers.stopping.traced import TracedStopping
from deepbsde_tf.training.streams import Stream, random_key

_PATHS, _STORED_NUMBERS, _SIMULATED_NUMBERS = 2**19, 2e7, 1e9


class Credit(Parameters):
    quantile: Annotated[Real, Field(gt=0, lt=1), share(1.0)]
    hazard_rate: Annotated[Real, Field(ge=0, le=10), share(1.0)] | None
    recovery: Annotated[Real, Field(ge=0, le=1), share(1.01)]


def exposure(record: Record, quantile: Any, hazard_rate: Any, recovery: Any) -> Plain:
    """Profiles over the grid, of the positive value with that date's cash still in it.

    CVA = (1 - recovery) sum_i discounted_i (exp(-hazard t_{i-1}) - exp(-hazard t_i)).
    """
    credit = Credit(quantile=quantile, hazard_rate=hazard_rate, recovery=recovery)
    trade = contract_problem(record, "exposure")
    if not record.method.gives_values:
        raise InputError(
            f"exposure: needs a value at every state, which {record.plan.method} lacks; use bracket"
        )
    delivery = trade.contract.delivery(trade.market)
    later = np.array([date for date in delivery.dates if date > record.times[-1] + SAME_TIME])
    times = np.append(record.times, later)
    values, discounted = _sample(record, delivery, times)

    def errors(sample: np.ndarray) -> np.ndarray:
        return np.asarray(sample.std(axis=-1, dtype=float) / math.sqrt(sample.shape[-1]))

    today = max(record.result.price, 0.0)
    found = {
        "times": times,
        "expected": np.append(today, values.mean(axis=1, dtype=float)),
        "expected_std_error": np.append(record.result.std_error, errors(values)),
        "discounted": np.append(today, discounted.mean(axis=1, dtype=float)),
        "discounted_std_error": np.append(record.result.std_error, errors(discounted)),
        "potential": np.append(today, np.quantile(values, credit.quantile, axis=1)),
        "quantile": float(credit.quantile),
        "paths": values.shape[1],
        "warnings": list(delivery.caveats),
        "cva": None,
        "cva_std_error": None,
    }
    if credit.hazard_rate is not None:
        defaults = -np.diff(np.exp(-credit.hazard_rate * times))
        losses = (1 - credit.recovery) * defaults @ discounted
        found |= {"cva": float(losses.mean()), "cva_std_error": float(errors(losses))}
    return found


def _sample(record: Record, delivery: Delivery, times: Array) -> tuple[np.ndarray, np.ndarray]:
    """The exposures on the dates after today, and the same in today's money: each [time, path]."""
    scheme = cast(PolicyScheme, record.scheme)
    problem = scheme.outline
    affordable = _SIMULATED_NUMBERS / (scheme.grid.draws * problem.noise_dim)
    paths = min(_PATHS, _STORED_NUMBERS / (len(times) - 1), affordable)
    extra = len(times) - len(record.times)
    ends = record.result.exercise_probability
    used_today = bool(scheme.grid.exercisable[0]) and ends is not None and ends[0] == 1
    used_today |= record.result.expected_life == 0
    with working():
        sample = scheme.program(
            "exposure",
            lambda: compiled(lambda xi: _exposures(scheme, xi, used_today, delivery, times)),
        )
        seed, chunks = record.plan.settings.seed, math.ceil(paths / scheme.chunk_paths)
        keys = (random_key(seed, Stream.RISK, index) for index in range(chunks))
        parts = [sample(scheme.noise(key, scheme.chunk_paths, extra)) for key in keys]
    values, discounted = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
    return values, discounted


def _exposures(
    scheme: PolicyScheme, xi: Tensor, used_today: bool, delivery: Delivery, times: Array
) -> tuple[Tensor, Tensor]:
    problem = scheme.traced()
    paths = problem.simulate(problem.x0[None], xi[: problem.draws], detail=True)
    features, detail = features_of(problem, paths.x[:-1]), paths.detail
    waiting = scheme.continuation(features)
    stops = scheme.decisions(features.offers, waiting).stops
    stops |= (np.arange(scheme.steps) == 0)[:, None, None] & used_today
    rights, used, going = _followed(problem, paths, stops)
    later = scheme.later_values(features.offers.later(), waiting[1:], problem.terminal(paths.x[-1]))
    values = tf.reduce_sum(rights * later, axis=2)
    values = values if detail.due is None else values + going * detail.due
    discounts = paths.discounts if detail.discount is None else detail.discount
    if delivery.value is not None:
        x, discounts = _walked_on(problem, paths.x[1:], discounts, times, xi[problem.draws :])
        dates = like(times[1:, None, None], x) * tf.ones_like(x[..., :1])
        delivered = by_time(delivery.value(rows(dates), rows(x)), x.shape[0])
        at_maturity = going[-1] * like(problem.terminal(paths.x[-1])[:, 0] > 0, x)
        after = [[0, x.shape[0] - scheme.steps], [0, 0]]
        exercised = tf.pad(tf.concat([used, at_maturity[None]], axis=0), after)[:-1]
        values = tf.pad(values, after) + tf.scan(tf.add, exercised) * delivered
    values = tf.nn.relu(values)
    return values, values * tf.scan(tf.multiply, discounts)


def _walked_on(
    problem: TracedStopping, x: Tensor, discounts: Tensor, times: Array, xi: Tensor
) -> tuple[Tensor, Tensor]:
    """The market's states and discount factors [time, path, ...], on to the last of `times`."""
    x, beyond = x[..., : problem.size], times[problem.steps :]

    def step(before: tuple[Tensor, Tensor], at: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        state, (t, h, noise) = before[0], at
        discount = column("discount", problem.dynamics.discount(t, h, state), state)
        return problem.dynamics.step(t, h, state, noise), discount

    clock = like(beyond[:-1], x), like(np.diff(beyond), x)
    later_x, later_discounts = tf.scan(step, (*clock, xi), (x[-1], discounts[-1]))
    return tf.concat([x, later_x], axis=0), tf.concat([discounts, later_discounts], axis=0)


def _followed(
    problem: TracedStopping, paths: Paths, stops: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Follow the policy forward, in masks of 1 and 0 that are all 0 once the contract has ended.

    They say how many rights arrive at the next date [time, path, right], where a right is used
    [time, path], and where the contract goes on after that [time, path].
    """
    survival = paths.detail.survival
    survival = tf.ones_like(paths.discounts) if survival is None else survival

    def forward(before: tuple[Tensor, ...], at: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        (left, _, _), (stop, survives) = before, at  # `left` [path, right] marks the rights left
        using = left * like(stop, left)
        left += tf.pad(using[:, 1:], [[0, 0], [0, 1]]) - using
        return left * survives[:, None], tf.reduce_sum(using, 1), tf.reduce_sum(left, 1)

    zeros = tf.zeros_like(survival[0])
    start = zeros[:, None] + like(np.arange(problem.rights) == problem.rights - 1, zeros)
    left, used, going = tf.scan(forward, (stops, survival), (start, zeros, zeros))
    return left, used, going
