"""How a note's terms differ from a run's: what is refused, and what is taken as now stated."""

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.contracts.note_schedule import Schedule

_SLIP = 4 / 365  # years by which a date may move, as when even periods follow a shorter maturity
_FIRST_DAYS = 12 / 365  # in which one may be lost
Dates = tuple[float, ...] | str | None


def compare_schedules(now: Schedule, before: Schedule, lockout_rolled: bool) -> None:
    """Refuse rows to come that differ from the run's.

    Terms without a start may have another first coupon, and calls that today's lockout hides.
    """
    times, earlier = now.column("observation"), before.column("observation")
    for dates, others, where in (
        (times, earlier, "is new"),
        (earlier, times, "of the run is missing"),
    ):
        strays = [t for t in dates[dates > _FIRST_DAYS] if np.abs(others - t).min() > _SLIP]
        if strays and not (lockout_rolled and dates is earlier):
            raise InputError(
                f"payment dates: the one at {strays[0]:.4g} years {where}; revalue takes the same "
                "contract, so list its dates, or use price for another"
            )
    ahead = np.flatnonzero(times > _FIRST_DAYS)
    for row in ahead:
        twin = int(np.abs(earlier - times[row]).argmin())
        for name in ("coupon", "coupon_barrier", "autocall", "call_amount", "callable"):
            value, was = getattr(now, name)[row], getattr(before, name)[twin]
            first_coupon = name == "coupon" and not now.column("coupon")[:row].any()
            hidden = (
                lockout_rolled and name != "coupon" and not (now.autocall[row] or now.callable[row])
            )
            if not (
                first_coupon
                or hidden
                or np.isclose(value, was, _SLIP if name == "coupon" else 1e-9)
            ):
                raise InputError(
                    f"{name}: is {value!r:.20} at {times[row]:.4g} years here, and was {was!r:.20} "
                    "in "
                    "the run; revalue takes the same contract, so use price for another"
                )


def amended_schedule(now: Schedule, before: Schedule, rate: float, earlier_rate: float) -> Schedule:
    """The run's rows, with the payment delays and the amounts that are stated now.

    A coupon `rate` accrues over the run's periods, as terms without a start do not know the first.
    """
    columns = {name: before.column(name) for name in Schedule.model_fields}
    times, earlier = now.column("observation"), columns["observation"]
    if rate and earlier_rate:
        columns["coupon"] = columns["coupon"] * np.where(
            earlier > SAME_TIME, rate / earlier_rate, 1
        )
    for row in np.flatnonzero(times > SAME_TIME):
        twin = int(np.abs(earlier - times[row]).argmin())
        if abs(earlier[twin] - times[row]) > _SLIP or earlier[twin] <= SAME_TIME:
            continue
        payment = now.payment[row] + (earlier[twin] - times[row])
        if abs(payment - columns["payment"][twin]) > SAME_TIME:
            columns["payment"][twin] = payment
        calls = now.autocall[row] or now.callable[row]  # else today's lockout may hide the call
        stated = ["coupon_barrier", *["coupon"] * (not rate)]
        for name in stated + ["autocall", "call_amount", "callable"] * bool(calls):
            columns[name][twin] = getattr(now, name)[row]
    return Schedule(**{name: values.tolist() for name, values in columns.items()})


def _ahead(dates: Dates) -> Array:
    times = np.array(dates if isinstance(dates, tuple) else (), float)
    return times[times > SAME_TIME]


def dates_differ(now: Dates, before: Dates) -> bool:
    """Whether those to come do, by more than a schedule that is counted from today explains."""
    if now is None:
        return False
    new, old = _ahead(now), _ahead(before)
    return len(new) != len(old) or bool(np.any(np.abs(new - old) > _SLIP))


def amended_dates(now: Dates, before: Dates) -> Dates:
    """The run's past dates, and then the stated ones to come."""
    past = [time for time in before if time <= SAME_TIME] if isinstance(before, tuple) else []
    return (*past, *_ahead(now).tolist())
