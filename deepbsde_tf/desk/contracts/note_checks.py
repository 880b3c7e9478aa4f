"""What a note's terms cannot mean, and what they may not."""

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.desk.contracts.note_past import Standing
from deepbsde_tf.desk.contracts.note_schedule import Schedule
from deepbsde_tf.desk.contracts.note_table import NoteTable
from deepbsde_tf.desk.schema.dates import as_date, as_tenor
from deepbsde_tf.desk.schema.doubts import Doubt

_LEVEL_KEYS = ("strike", "barrier", "coupon_barrier", "autocall")
_HIGHEST_LEVEL = 5.0
_USUAL_LEVELS, _USUAL_PERFORMANCE = (0.2, 2.0), (0.05, 20)
_CALL_AMOUNTS = (0.2, 6.0)  # as shares of the notional
_TINY_COUPON = 1.5e-3  # of the notional, a year


def refuse_prices_as_levels(keys: Keys) -> None:
    """A large level that makes sense as a price is told its share of the one initial price."""
    initials = set(_numbers(keys.get("initial")))
    if len(initials) != 1 or (initial := initials.pop()) <= 0:
        return
    table = keys["schedule"] if isinstance(keys.get("schedule"), dict) else {}
    for name in _LEVEL_KEYS:
        for level in _numbers(keys.get(name, table.get(name))):
            if level >= _HIGHEST_LEVEL and _USUAL_LEVELS[0] < level / initial < _USUAL_LEVELS[1]:
                raise InputError(
                    f"{name}: {level:g} looks like a price, but a level is a share of the initial "
                    f"price {initial:g}; write {level / initial:.4g}"
                )


def _numbers(value: object) -> list[float]:
    listed = value if isinstance(value, list | tuple | np.ndarray) else [value]
    return [float(each) for each in listed if isinstance(each, int | float)]


def refuse_amounts_out_of_scale(schedule: Schedule, notional: float) -> None:
    for row, (amount, coupon) in enumerate(
        zip(schedule.call_amount, schedule.coupon, strict=True), 1
    ):
        if not _CALL_AMOUNTS[0] <= amount / notional <= _CALL_AMOUNTS[1]:
            meant = amount * 10.0 ** -np.round(np.log10(amount / notional))
            raise InputError(
                f"call_amount: {amount:g}, on row {row}, is in money and far from the notional "
                f"{notional:g}; write {meant:g}, or state the notional"
            )
        if coupon > _CALL_AMOUNTS[1] * notional:
            raise InputError(
                f"coupon_amount: {coupon:g}, on row {row}, is in money and far above the notional "
                f"{notional:g}; state the notional that it is for"
            )


def doubts(table: NoteTable, standing: Standing, spots: Array, stated: Keys) -> list[str]:
    """Return each `Doubt` about a note's terms as they are `stated`, and any note on them."""
    rows, coupons, autocalls = map(table.schedule.column, ("observation", "coupon", "autocall"))
    performances, barrier, paid = spots / standing.initial, table.barrier or 0, rows[coupons > 0]
    is_running = "fixings" in stated or not np.allclose(performances, 1, 0, 1e-9)
    found: list[str] = []

    def doubt(key: str, cause: str, is_confirmable: bool = False) -> None:
        found.append(Doubt(key, cause, is_confirmable))

    if coupons.any() and not stated.keys() & {"coupon_dates", "schedule"}:
        cause = 'are needed for the coupon; state coupon_dates = "3M" or the like'
        doubt("coupon_dates", f"{cause}, or coupon_dates = 1 for one payment at maturity")
    elif coupons.any() and not coupons[-1] and "schedule" not in stated:
        doubt("coupon_dates", "maturity is not among them; list it if it pays a coupon", True)
    if is_running and "start" not in stated:
        listed = "coupon_dates" in stated and not as_tenor(stated["coupon_dates"])
        owes = standing.state.owed is not None and standing.state.owed[0]
        is_short = len(paid) > 1 and 0 < paid[0] < 0.9 * (paid[1] - paid[0])
        if stated.get("coupon") and listed and is_short and not (owes or "coupon_start" in stated):
            cause = "initial shows that the note is running, so its coupon began before today"
            doubt("start", f"{cause}; state start, or coupon_start")
        if as_tenor(stated.get("lockout")) and as_date("maturity", stated.get("maturity")):
            doubt("start", "is needed for the lockout, as initial shows that the note is running")
    years = np.ptp(paid) * len(paid) / (len(paid) - 1) if len(paid) > 1 else 1.0
    yearly = coupons.sum() / table.notional / max(years, 1e-3)
    in_money = "coupon_amount" in stated or "coupon" in stated.get("schedule", {})
    if in_money and coupons.any() and not _TINY_COUPON < yearly < 0.5:
        cause = (
            f"is in money, and so comes to {yearly:.2%} of the notional {table.notional:g} a year"
        )
        doubt("coupon_amount", f"{cause}; correct it, or state the notional", True)
    if barrier > table.strike:
        doubt("barrier", "lies above the strike; check that the two were not swapped", True)
    if np.any((autocalls > 0) & (autocalls < barrier)):
        doubt("autocall", "lies below the barrier; check that the two were not swapped", True)
    if performances.min() < _USUAL_PERFORMANCE[0] or performances.max() > _USUAL_PERFORMANCE[1]:
        doubt("initial", "is very far from a spot; give prices, in the unit of the spots", True)
    is_unseen = stated["barrier_touched"] is None and "fixings" not in stated
    is_untouched = standing.state.touched is not None and not standing.state.touched[0]
    is_watched = table.continuous or len(table.barrier_dates) > 1
    is_below = table.underlying(performances[None])[0] <= barrier
    if is_unseen and is_untouched and is_watched and is_below:
        cause = "the underlying is at or below the barrier; state barrier_touched = true"
        doubt("barrier_touched", f"{cause}, or false if it counts from its next date on")
    if table.memory and not any(table.schedule.coupon_barrier) and not standing.state.owed[0]:
        found.append("The memory has no effect, as no coupon_barrier can hold a coupon back.")
    return found
