"""What an option's fixings and splits say of its strike, its barrier and its average."""

import numpy as np

from deepbsde_tf.core.arithmetic import ON_A_LEVEL
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.desk.contracts.clauses import INTRADAY_RANGE, Average, Barrier
from deepbsde_tf.desk.contracts.fixings import Closes
from deepbsde_tf.desk.contracts.payoffs import OnUnderlying
from deepbsde_tf.desk.schema.doubts import Doubt


def after_splits(
    payoff: OnUnderlying,
    barrier: Barrier | None,
    average: Average | None,
    ratios: Array,
    notes: list[str],
) -> tuple[OnUnderlying, Barrier | None, Average | None]:
    """The terms in today's shares, of which each asset has `ratios` for one at the start."""
    if np.all(ratios == 1):
        return payoff, barrier, average
    payoff, ratio = payoff.after_splits(ratios)
    if ratio != 1:
        notes.append(
            f"After the splits, the strike and all other amounts are divided by {ratio:g}. The "
            f"price is that of one option on today's shares, and the trade has become {ratio:g}."
        )
    if barrier is not None:
        barrier = barrier.replace(
            level=[level / ratio for _, level in barrier.sides],
            rebate=barrier.rebate and barrier.rebate / ratio,
        )
    if average is not None:
        average = average.replace(past=[each / ratio for each in average.past])
    return payoff.replace(strike=payoff.strike / ratio), barrier, average


def barrier_after(
    barrier: Barrier, payoff: OnUnderlying, closes: Closes, start: float | None, notes: list[str]
) -> Barrier:
    """With its dates to come, and touched if a past close was; if continuous, today's too."""
    dates = barrier.dates
    if barrier.is_continuous:
        past = np.append(closes.since(start or 0.0) if closes.given else [], 0.0)
        past = past[barrier.is_open(past)]
    elif dates is None:
        return barrier
    else:
        past, dates = np.array([t for t in dates if t < 0]), tuple(t for t in dates if t >= 0)
    touched, (nearest, level) = barrier.touched, (np.inf, 0.0)
    for time in closes.without_holidays(past, notes):
        if touched:
            break
        underlying = payoff.underlying_of(closes.needed(time, "a date of the barrier"))
        nearest, level = min((nearest, level), barrier.nearest(underlying))
        if touched := nearest <= ON_A_LEVEL * abs(level):
            notes.append(
                f"The barrier was touched {'today' if time == 0 else 'on ' + closes.label(time)}."
            )
    is_near = barrier.is_continuous and np.any(past < 0) and nearest < INTRADAY_RANGE * level
    if is_near and not (touched or barrier.is_past_known):
        cause = (
            "the barrier is continuous, and a close came near it; state touched = false in it if "
            "it has held within each day, or touched = true"
        )
        notes.append(Doubt("barrier.touched", cause))
    if touched or closes.given:
        barrier = barrier.replace(touched=touched)
    return barrier.replace(dates=dates)


def average_after(
    average: Average, payoff: OnUnderlying, closes: Closes, notes: list[str]
) -> Average:
    """With its dates to come, and the underlying's closes on the others as its `past`."""
    if average.dates is None or average.is_continuous:
        return average
    times = np.array(average.dates, float)
    past, ahead = times[times < 0], tuple(times[times >= 0].tolist())
    if not average.past:
        fixed = [
            payoff.underlying_of(closes.needed(time, "a date of the average")) for time in past
        ]
        return average.replace(dates=ahead, past=fixed)
    if len(past) not in (0, len(average.past)):
        raise InputError(
            f"average: past: has {len(average.past)} fixings for {len(past)} past dates; leave it "
            "out, and the option's fixings give them"
        )
    notes.append("The average's stated past wins over the fixings.")
    return average.replace(dates=ahead)
