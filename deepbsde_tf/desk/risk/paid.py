"""What a trade pays today, and what it has paid since an earlier day, along the closes since."""

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.timeline import SAME_TIME, among, merged
from deepbsde_tf.desk.contracts.fixings import Closes
from deepbsde_tf.desk.contracts.scripts.table import ending_amount
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.risk.revaluation import contract_problem
from deepbsde_tf.solvers.record import Record


def cash_today(trade: ResolvedTrade) -> float:
    """Return what one unit pays today. It counts as paid, and so is not in the price."""
    observed = trade.observed_on(0.0, trade.x0[None])[1] if trade.observed_today else 0.0
    return trade.contract.replayed_cash_today() + observed


def cash_since(
    earlier: Record,
    elapsed: float,
    now: ResolvedTrade | None,
    closes: Closes,
    notes: list[str],
    in_old_shares: Array,
) -> float:
    """To one unit, in the `elapsed` years up to today. `now` is None if the trade has expired.

    What is still in today's price has not been paid. `in_old_shares` [asset] takes today's prices
    to those of the shares before any split.
    """
    if earlier.is_settled:  # its price was an amount due that day
        return float(earlier.result.price)
    trade, called = contract_problem(earlier, "book"), now and getattr(now.option, "called", None)
    last = elapsed + (called or 0.0)
    state, paid, unknown = trade.x0[None].copy(), 0.0, []
    if trade.observed_today:
        state = trade.observed_on(0.0, state)[0]
    observations = merged(
        trade.key_dates, [*trade.observed, *[last] * trade.contract.monitors_continuously]
    )
    for time in observations[
        (observations > SAME_TIME) & (observations <= last + SAME_TIME)
    ].tolist():
        prices = closes.at(time - elapsed)
        unknown += [time] * bool(prices is None and among(np.array([time]), trade.key_dates)[0])
        state[0, : trade.assets] = in_old_shares * (closes.spots if prices is None else prices)
        state, cash, ended = trade.observed_on(time, state)
        if not ended and called is not None and time >= last - SAME_TIME:
            amount = _undiscounted(trade, "exercise_value", time, state)
            if trade.contract.is_game:
                call, side = (
                    _undiscounted(trade, "call_value", time, state),
                    getattr(now and now.option, "called_by", None),
                )
                amount = ending_amount(amount, call, side, closes.label(time - elapsed))
            cash, ended = cash + amount, True
        if not ended and time >= trade.maturity - SAME_TIME and (not now or now.contract.has_ended):
            cash += _at_maturity(trade, state)
        delays = trade.contract.payment_delays(np.array([time]))
        paid += cash * (time + (0.0 if delays is None else delays[0]) <= elapsed + SAME_TIME)
        if ended:
            break
    if unknown and not trade.contract.has_ended:
        notes.append(
            f"{len(unknown)} of its dates fell between the two days, and no close is known for "
            "them. Its cash is worked out at today's spots; run the book on such days, or give "
            "fixings."
        )
    return float(paid)


def _undiscounted(trade: ResolvedTrade, hook: str, time: float, state: Array) -> float:
    return float((trade.amounts(hook, time, state) / trade.amounts("until_paid", time, state))[0])


def _at_maturity(trade: ResolvedTrade, state: Array) -> float:
    end = np.array([trade.maturity])
    redeemed, exercised = (
        _undiscounted(trade, hook, trade.maturity, state)
        for hook in ("redemption", "exercise_value")
    )
    if trade.contract.is_game:
        redeemed = min(redeemed, _undiscounted(trade, "call_value", trade.maturity, state))
    uses = trade.walk.prefers(exercised, redeemed) or trade.obliged(end)[0, -1]
    return exercised if uses and trade.exercisable(end)[0] else redeemed
