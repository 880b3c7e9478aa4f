"""What a contract is expected to pay on each of its payment dates."""

import math
from typing import cast

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled, tf, working
from deepbsde_tf.engine.streams import Stream, random_key
from deepbsde_tf.errors import InputError
from deepbsde_tf.methods.policy import PolicyScheme, TradeScheme, flows
from deepbsde_tf.methods.policy_pricing import followed
from deepbsde_tf.methods.record import Record
from deepbsde_tf.methods.sweep.sweeps import Sweep, side_by_side
from deepbsde_tf.options.timeline import SAME_TIME, among
from deepbsde_tf.parameters import Plain
from deepbsde_tf.reuse.pool import Cache
from deepbsde_tf.risk.revaluation import contract_problem
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.stated import Dated
from deepbsde_tf.tensors import by_time, rows

_PATHS, _STORED_NUMBERS, _SIMULATED_NUMBERS = 2**18, 2e7, 4e8
_SWEPT_WORK = 1e9  # see `path_cost`


def cash_flows(record: Record, effort: float = 1.0) -> list[Plain]:
    """A row for each date: the chance of a payment, its mean, and the value of that today.

    The price is a control variate for all rows, so that their values add up to it. Cash between
    two grid times, as a rebate, is shown on the later. `effort` scales the sample.
    """
    trade, result = contract_problem(record, "cash_flows"), record.result
    days = trade.option.days_by_time() if isinstance(trade.option, Dated) else {}

    def row(time: float, chance: float, amount: float, value: float, error: float) -> Plain:
        day = next((day for known, day in days.items() if abs(known - time) <= SAME_TIME), None)
        return {
            "date": day and day.isoformat(),
            "time": time,
            "probability": chance,
            "expected_amount": amount,
            "present_value": value,
            "std_error": error,
        }

    if result.expected_life == 0:
        return [row(0.0, 1.0, result.price, result.price, result.std_error)] if result.price else []
    if known := record.method.payments(trade, result):
        table = np.vstack([*known, 0 * known[0]]).T
        return [row(*map(float, cells)) for cells in table[known[0] > 0]]
    if not trade.linear or (
        trade.has_choice and not issubclass(record.method.scheme, PolicyScheme)
    ):
        raise InputError(
            "cash_flows: need linear pricing, and for a choice the policy of bracket or lsm"
        )
    swept = record.plan.untrained or record.plan.padded
    values, amounts = (_swept_sample if swept else _sample)(record, effort)
    surprises = values.sum(axis=0) - values.sum(axis=0).mean()
    shortfall, variance = result.price - values.sum(axis=0).mean(), np.mean(surprises**2)

    def controlled(sample: Array) -> tuple[Array, Array]:
        slopes = sample @ surprises / len(surprises) / variance if variance else 0 * sample[:, 0]
        errors = (sample - slopes[:, None] * surprises).std(axis=1) / math.sqrt(len(surprises))
        return sample.mean(axis=1) + slopes * shortfall, np.hypot(errors, slopes * result.std_error)

    delays = trade.contract.payment_delays(record.times)
    times = record.times if delays is None else record.times + delays
    columns = times, np.mean(amounts != 0, axis=1), controlled(amounts)[0], *controlled(values)
    listed = among(record.times, trade.key_dates) & (record.times > 0) | (columns[1] > 0)
    return [row(*map(float, cells)) for cells in np.transpose(columns)[listed]]


def _swept_sample(record: Record, effort: float) -> tuple[Array, Array]:
    """As `_sample`. No network is trained for it."""
    problem, plan, cache = cast(ResolvedTrade, record.solved), record.plan, Cache()
    with working():
        policy = None
        if problem.has_choice:
            policy = record.method.rebuild(problem, record.times, plan, record.weights, cache)
        fine = problem.with_substeps(record.times, plan.model_steps)
        sweep = Sweep(problem, fine, plan.settings.dtype, cache, cast(PolicyScheme | None, policy))
        paths = min(_PATHS, _STORED_NUMBERS / len(record.times))
        chunks = math.ceil(effort * min(paths / sweep.paths, _SWEPT_WORK / sweep.chunk_cost))

        def payments(scramble: int) -> Array:
            noise = sweep.chunks(plan.settings.seed, Stream.RISK, scramble)
            return sweep.payments(next(noise), record.times)

        values, amounts = np.concatenate(side_by_side(payments, range(max(chunks, 2))), axis=2)
    cache.give_back()
    return values, amounts


def _sample(record: Record, effort: float) -> tuple[Array, Array]:
    """Each date's payment in today's money, and in its own: [time + 1, path]."""
    scheme: TradeScheme = record.scheme
    outline, chances = scheme.outline, record.result.exercise_probability
    paths = effort * min(
        _PATHS,
        _STORED_NUMBERS / scheme.steps,
        _SIMULATED_NUMBERS / (outline.draws * outline.noise_dim),
    )
    used_today = bool(scheme.grid.exercisable[0]) and chances is not None and chances[0] == 1
    with working():
        sample = scheme.program(
            "cash flows", lambda: compiled(lambda xi: _payments(scheme, xi, used_today))
        )
        seed, chunks = record.plan.settings.seed, math.ceil(paths / scheme.chunk_paths)
        keys = (random_key(seed, Stream.RISK, index) for index in range(chunks))
        parts = [sample(scheme.noise(key, scheme.chunk_paths)) for key in keys]
    values, amounts = (
        np.concatenate(part, axis=1, dtype=float) for part in zip(*parts, strict=True)
    )
    return values, amounts


def _payments(scheme: TradeScheme, xi: Tensor, used_today: bool) -> tuple[Tensor, Tensor]:
    problem = scheme.traced()
    paths = problem.simulate(problem.x0[None], xi, detail=True)
    stops = (
        scheme.stops(problem, paths) | (np.arange(scheme.steps) == 0)[:, None, None] & used_today
    )
    _, used, going = followed(problem, paths, stops)
    discounts = paths.discounts if paths.detail.discount is None else paths.detail.discount
    to_today = tf.pad(tf.scan(tf.multiply, discounts), [[1, 0], [0, 0]], constant_values=1)
    exercised = to_today[:-1] * used * problem.exercise_values(paths.x[:-1])
    redeemed = to_today[-2] * going[-1] * paths.discounts[-1] * problem.terminal(paths.x[-1])[:, 0]
    cash = to_today[:-1] * going * flows(paths)[..., 0]
    values = tf.concat([exercised, redeemed[None]], axis=0) + tf.pad(cash, [[1, 0], [0, 0]])
    states = rows(paths.x)
    until_paid = problem.walk.until_paid(problem.dated(paths.x), states) * tf.ones_like(
        states[:, 0]
    )
    return values, tf.math.divide_no_nan(values, to_today * by_time(until_paid, scheme.steps + 1))
