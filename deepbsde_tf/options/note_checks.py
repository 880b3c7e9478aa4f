"""What a note's terms cannot mean, and what they may not."""

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.errors import InputError
from deepbsde_tf.options.note_past import Standing
from deepbsde_tf.options.note_schedule import Schedule
from deepbsde_tf.options.note_table import NoteTable
from deepbsde_tf.schema.dates import as_tenor
from deepbsde_tf.schema.parameters import Keys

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


def warnings(table: NoteTable, standing: Standing, spots: Array, stated: Keys) -> list[str]:
    """Sentences about terms that are allowed, but may not be what was meant."""
    rows, coupons, autocalls = map(table.schedule.column, ("observation", "coupon", "autocall"))
    performances, barrier, paid = spots / standing.initial, table.barrier or 0, rows[coupons > 0]
    untouched = standing.state.touched is not None and not standing.state.touched[0]
    listed = "coupon_dates" in stated and not as_tenor(stated["coupon_dates"])
    from_today = stated.get("coupon") and listed and not stated.keys() & {"start", "coupon_start"}
    from_today = from_today and not (standing.state.owed is not None and standing.state.owed[0])
    yearly = coupons.sum() / table.notional / max(np.ptp(paid) if len(paid) > 1 else 1.0, 1e-3)
    in_money = "coupon_amount" in stated or "coupon" in stated.get("schedule", {})
    found = {
        "There are no coupon_dates, so the whole coupon is paid at maturity.": (
            coupons.any() and not stated.keys() & {"coupon_dates", "schedule"}
        ),
        "No coupon is paid at maturity, which is not among the coupon dates; if one is, list it.": (
            coupons.any() and not coupons[-1] and "schedule" not in stated
        ),
        "The first coupon accrues from today, though initial shows that the note is running; "
        "set start, or coupon_start.": (
            from_today
            and standing.running
            and len(paid) > 1
            and 0 < paid[0] < 0.9 * (paid[1] - paid[0])
        ),
        f"The coupons come to {yearly:.2%} of the notional a year: they are amounts in money.": (
            in_money and coupons.any() and not _TINY_COUPON < yearly < 0.5
        ),
        "The memory has no effect, as no coupon_barrier can hold a coupon back.": (
            table.memory and not any(table.schedule.coupon_barrier) and not standing.state.owed[0]
        ),
        "The barrier lies above the strike: check that they were not swapped.": barrier
        > table.strike,
        "The autocall lies below the barrier: check that they were not swapped.": (
            np.any((autocalls > 0) & (autocalls < barrier))
        ),
        "The underlying is at or below the barrier today. It counts from its next date on; if "
        "it has been touched, set barrier_touched = true.": (
            "barrier_dates" in stated
            and untouched
            and table.underlying(performances[None])[0] <= barrier
        ),
        "A spot is very far from its initial price: initial takes prices, not shares.": (
            performances.min() < _USUAL_PERFORMANCE[0] or performances.max() > _USUAL_PERFORMANCE[1]
        ),
    }
    return [sentence for sentence, applies in found.items() if applies]
