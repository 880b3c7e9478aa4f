"""The terms of a scripted trade, for its whole life."""

import json
import keyword
from collections.abc import Callable, Sequence
from datetime import date
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, check_keys, within
from deepbsde_tf.core.limits import (
    MAX_DATES,
    MAX_MATURITY,
    MAX_PAYMENT_LAG,
    MAX_SCRIPT_CHARACTERS,
    MAX_SCRIPT_DATES,
    MAX_SCRIPT_EVENTS,
    MAX_SCRIPT_NAMES,
    MAX_SUBSTEPS,
)
from deepbsde_tf.core.parameters import (
    Keys,
    Listed,
    Parameters,
    Positive,
    Real,
    in_order,
    key_of,
    percent,
    positions,
    validated,
    whole_in,
)
from deepbsde_tf.core.timeline import SAME_TIME, among
from deepbsde_tf.desk.contracts import fixings as past_prices
from deepbsde_tf.desk.contracts.contract import Contract, TermSheet
from deepbsde_tf.desk.contracts.fixings import Closes, Fixings, closes_of
from deepbsde_tf.desk.contracts.note_schedule import Times, is_stub
from deepbsde_tf.desk.contracts.scripts.contract import EndedScript, ScriptContract
from deepbsde_tf.desk.contracts.scripts.language import OF_ALL, RESERVED, RIGHTS, Source, parsed
from deepbsde_tf.desk.contracts.scripts.past import replay
from deepbsde_tf.desk.contracts.scripts.table import ScriptTable
from deepbsde_tf.desk.contracts.splits import Split, splits_in_years
from deepbsde_tf.desk.contracts.striking import Striking, initial_times
from deepbsde_tf.desk.markets import LiborMarket, Market, curves
from deepbsde_tf.desk.markets.curves import RateOrCurve
from deepbsde_tf.desk.schema.dates import (
    Calendar,
    as_date,
    as_tenor,
    maturity_in_years,
    whole_number,
)
from deepbsde_tf.desk.schema.doubts import Doubt
from deepbsde_tf.desk.schema.stated import Dated

Number = Annotated[Real, Field(ge=-1e30, le=1e30)]


class Event(Parameters):
    dates: Times
    do: str
    payments: Times | None = None  # when what each date decides is paid, if that is later


class Script(Dated, TermSheet):
    """Any payoff: each `event` has `dates`, and says what to `do` on them. See docs/scripts.md.

    >>> call = Script(maturity=1, terms={"k": 100}, event=[{"do": "pay(max(spot - k, 0))"}])
    >>> call.event[0].dates
    (1.0,)
    """

    start: Real | None = None
    maturity: Annotated[Real, Field(ge=-MAX_MATURITY, le=MAX_MATURITY)]
    initial: Annotated[tuple[Positive, ...], Listed] | None = None
    initial_dates: Times | None = None
    terms: dict[str, Any] = Field(default_factory=dict)
    state: dict[str, float] = Field(default_factory=dict)
    event: tuple[Event, ...]
    called: Real | None = None
    called_by: Literal["holder", "issuer"] | None = None
    issuer_spread: RateOrCurve | None = None
    fixings: Fixings | None = None
    splits: tuple[Split, ...] | None = None

    dates_to_compare: ClassVar[tuple[str, ...]] = ("exercise_dates", "watch_dates")
    timed_keys: ClassVar[tuple[str, ...]] = (
        *("start", "maturity", "initial_dates", "event", "called", "payment_lag"),
        *("issuer_spread", "fixings", "splits"),
    )

    def __hash__(self) -> int:
        return hash((self.maturity, self.event))

    @classmethod
    def extra_keys(cls) -> tuple[str, ...]:
        return (*super().extra_keys(), "payment_lag", "events")

    @classmethod
    def as_data(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = {key: value for key, value in fields.items() if value is not None}
        check_keys(fields, [*cls.model_fields, *cls.extra_keys()])
        events = fields.pop("events", fields.get("event"))
        events = [events] if isinstance(events, dict | Event) else events
        if not isinstance(events, list | tuple) or not 0 < len(events) <= MAX_SCRIPT_EVENTS:
            raise InputError(
                f"event: a script has 1 to {MAX_SCRIPT_EVENTS} of them, each with dates and do"
            )
        fields["event"] = [_event_keys(number, each) for number, each in enumerate(events, 1)]
        if sum(len(event["do"]) for event in fields["event"]) > MAX_SCRIPT_CHARACTERS:
            raise InputError(
                f"event: the text is beyond the limit of {MAX_SCRIPT_CHARACTERS:,} characters; "
                "put what differs by date into lists in terms"
            )
        if "fixings" in fields:
            fields["fixings"] = past_prices.as_table(fields["fixings"])
        return fields | {
            key: _named_numbers(key, fields.get(key, {})) for key in ("terms", "state")
        }

    @classmethod
    def in_years(cls, fields: Keys, calendar: Calendar) -> Keys:
        if "maturity" not in fields:
            raise InputError("maturity: is required")
        keys, fields = fields, {k: v for k, v in fields.items() if k != "payment_lag"}
        spread = keys.get("issuer_spread")
        fields["issuer_spread"] = curves.rates_in_years("issuer_spread", spread, calendar)
        fields["fixings"] = past_prices.fixings_in_years(keys.get("fixings"), calendar)
        fields["splits"] = splits_in_years(keys.get("splits"), calendar)
        if "start" in keys:
            fields["start"] = calendar.begin(keys["start"])
        end = calendar.time("maturity", keys["maturity"])
        fields["maturity"] = (
            end if "start" in keys else maturity_in_years(keys["maturity"], calendar)
        )
        if end <= calendar.start:
            raise InputError(
                "maturity: must be after the start, which is today unless it is stated"
            )
        fields["initial_dates"] = initial_times(keys, calendar)
        fields["called"] = calendar.time("called", keys["called"]) if "called" in keys else None
        lag = whole_in("payment_lag", keys.get("payment_lag", 0), 0, MAX_PAYMENT_LAG)
        events = fields["event"] = []
        for number, event in enumerate(keys["event"], 1):
            events.append(
                _event_in_years(f"event {number}", event, keys["maturity"], lag, calendar)
            )
            if sum(len(each.dates) for each in events) > MAX_SCRIPT_DATES:
                raise InputError(
                    f"event {number}: dates: the events have more than the limit of "
                    f"{MAX_SCRIPT_DATES:,} together; join those that share their dates"
                )
        return fields

    @model_validator(mode="after")
    def _have_names_that_fit(self) -> Self:
        for name in self.terms.keys() & self.state.keys():
            raise InputError(f"state: {name} is a term too; rename one")
        for event, stated in zip(parsed(self.source), self.event, strict=True):
            for name in sorted(event.names & self.terms.keys()):
                if np.size(self.terms[name]) != len(stated.dates) and np.ndim(self.terms[name]):
                    line = next(k for k, text in enumerate(event.lines, 1) if name in text)
                    raise InputError(
                        f"{event.place(line)}: the list {name} has {len(self.terms[name])} "
                        f"entries, and the event {len(stated.dates)} dates; give one for each, "
                        "past ones too"
                    )
        if self.called_by and self.called is None:
            raise InputError("called_by: needs called, the day on which the trade was ended")
        if self.called is not None and self.called > SAME_TIME:
            raise InputError("called: must be today or past; for a later end, move the maturity")
        return self

    @property
    def source(self) -> Source:
        return Source(tuple(e.do for e in self.event), tuple(self.terms), tuple(self.state))

    # As stated, on other days

    def _later(self, moved: Callable[[Sequence[float]], Sequence[object]], elapsed: float) -> Keys:
        """The timed keys `elapsed` years on, with each list of times `moved`."""
        keys = {k: v for k, v in self.keys_in_years().items() if k in self.timed_keys}
        lists = [(event, name) for event in keys["event"] for name in ("dates", "payments")]
        lists += [(keys.get("fixings", {}), name) for name in ("dates", "confirmed")]
        for table, name in [*lists, (keys, "initial_dates")]:
            if name in table:
                table[name] = moved(table[name])
        singles = [
            (keys, "maturity"),
            (keys, "called"),
            *((s, "date") for s in keys.get("splits", ())),
        ]
        for table, name in singles:
            if name in table:
                (table[name],) = moved([table[name]])
        return keys | {"start": (self.start or 0.0) - elapsed, "payment_lag": None}

    def seen_from(self, day: date) -> Keys:
        if as_date("start", self.stated().get("start")):
            return {}
        return self._later(lambda times: self.pinned(times, day), self.own_calendar().years(day))

    def years_left(self, market: Market) -> float:
        return self.maturity

    def lasting_terms(self) -> Keys:
        same = self.initial is not None and len(set(self.initial)) == 1
        initial = self.initial and self.initial[: 1 if same else None]
        return {
            "event": self.source.texts,
            "terms": self.terms,
            "state": self.state,
            "initial": initial,
        }

    def carried_on(self, earlier: "Script", spots: Array, elapsed: float) -> "Script":
        """Without a `start` of its own, it takes the run's dates, which know the trade's past."""
        struck = not (earlier.fixings or earlier.initial_dates or earlier.start)
        keys: Keys = {
            "initial": self.initial or earlier.initial or (spots.tolist() if struck else None)
        }
        day, before = self.valuation_date, earlier.valuation_date
        if elapsed and self.start is None and len(self.event) == len(earlier.event):
            if day and before and day > before:
                dated: Keys = earlier.stated() | earlier.seen_from(day) | {"valuation_date": day}
            else:
                dated = earlier._later(lambda ts: [round(t - elapsed, 12) for t in ts], elapsed)
            pairs = zip(dated["event"], self.event, strict=True)
            keys |= dated | {"event": [dates | {"do": event.do} for dates, event in pairs]}
            own = ("fixings", "splits", "called", "called_by", "issuer_spread")
            keys |= {name: value for name, value in self.stated().items() if name in own}
        elif not elapsed and self.fixings is None:
            keys["fixings"] = earlier.stated().get("fixings")
        return self.replace(**keys)

    def unstated_past(self) -> str | None:
        if self.start is not None:
            return None
        names, stated = set().union(*(each.names for each in parsed(self.source))), self.stated()
        if names & {"performance", *OF_ALL} and not (self.initial or self.initial_dates):
            return "it has no initial, and so is struck anew at today's spots"
        schedules = [stated["maturity"], *(event.get("dates") for event in stated["event"])]
        is_dated = as_date("maturity", stated["maturity"]) and not any(
            as_tenor(each) or whole_number(each) for each in schedules
        )
        return None if is_dated and "years" not in names else "its dates count from today"

    # As of today

    def aligned(self, market: Market) -> "Script":
        initial = in_order("initial", self.initial, market.asset_names())
        return self if initial is self.initial else self.model_copy(update={"initial": initial})

    def on(self, market: Market) -> Contract:
        if isinstance(market, LiborMarket):
            raise InputError("model: a script needs prices of shares, and libor has rates")
        closes = closes_of(self, market)
        notes, table = self.notes() + closes.doubts(self.start), self._table(market)
        if (count := np.sum(table.dates_with(*RIGHTS) > SAME_TIME)) > MAX_DATES:
            raise InputError(
                f"event: the trade may be ended on {count:,} dates, above the limit of "
                f"{MAX_DATES:,}; give that event fewer"
            )
        table.refuse_never_paying(market.asset_count())
        relative = table.dates_with("performance", *OF_ALL)
        if len(relative) or self.initial is not None:
            struck = Striking.of(self.start, self.initial_dates, self.initial, closes, notes)
        else:  # only the networks' inputs are measured from them
            struck = Striking(np.where(closes.spots > 0, closes.spots, 1.0), np.empty(0), 1.0)
        struck.refuse_before(relative, closes)
        standing = replay(table, closes, struck.expected(closes.spots), self.called, self.called_by)
        notes += [*standing.notes, *self._doubts(table, closes)]
        if standing.ended:
            return EndedScript(table, standing, notes)
        return ScriptContract(table, standing, struck, notes)

    def _table(self, market: Market) -> ScriptTable:
        dates = tuple(np.array(event.dates) for event in self.event)
        spread = self.issuer_spread
        return ScriptTable(
            source=self.source,
            start=self.start or 0.0,
            maturity=self.maturity,
            dates=dates,
            payments=tuple(np.array(event.payments or event.dates) for event in self.event),
            terms=self.terms,
            state=self.state,
            places=self._places(market),
            spread=None if spread is None else curves.forward_rates(spread),
        )

    def _places(self, market: Market) -> dict[str, int]:
        count, names, places = market.asset_count(), market.asset_names(), {}
        for event in parsed(self.source):
            for node in event.assets:
                asset = getattr(node.slice, "value", None)
                if asset is None and count > 1:
                    fix = 'say which, as spot[0] or spot["A"], or use worst, best or basket'
                    event.refuse(node, f"there are {count} assets; {fix}")
                if isinstance(asset, str) and names is None:
                    event.refuse(
                        node, "the market's assets have no names; give them names, or write [0]"
                    )
                if isinstance(asset, int) and asset >= count:
                    event.refuse(node, f"the assets are [0] to [{count - 1}]")
                place = asset or 0
                if isinstance(asset, str):
                    with within(f"{event.place(node.lineno)}: "):
                        (place,) = positions([asset], names or (), "there is no asset")
                places[json.dumps(asset)] = int(place)
        return places

    def _doubts(self, table: ScriptTable, closes: Closes) -> list[str]:
        """Return each `Doubt` about the script, and any note on it."""
        read, end = set().union(*(event.names for event in table.events)), np.array([self.maturity])
        found = [f"The term {name} is never read." for name in self.terms if name not in read]
        pairs = zip(table.events, table.dates, strict=True)
        redeems = any(
            len(dates) == 1 and e.names & {"pay", "end"} == {"pay"} and among(end, dates)[0]
            for e, dates in pairs
        )
        if redeems and among(end, table.dates_with(RIGHTS[0]))[0]:
            cause = (
                "the holder may end the trade at maturity too, and would get that amount as well "
                "as what maturity pays; put end() after the last payment"
            )
            found.append(Doubt("event", cause, is_confirmable=True))
        if "spot" in read and len(closes.splits.times):
            cause = "after them spot is in today's shares, and so must be each level for it"
            found.append(Doubt("splits", cause, is_confirmable=True))
        return found


def _event_keys(number: int, event: object) -> Keys:
    with within(f"event {number}: "):
        if not isinstance(event, dict | Event):
            raise InputError('must be a table such as { dates = "1M", do = "pay(1)" }')
        keys = {key_of(key): value for key, value in dict(event).items() if value is not None}
        check_keys(keys, list(Event.model_fields))
        if not isinstance(keys.get("do"), str):
            raise InputError('do: is required, as text such as "pay(1)"')
    return keys


def _named_numbers(key: str, table: object) -> Keys:
    if not isinstance(table, dict) or len(table) > MAX_SCRIPT_NAMES:
        raise InputError(
            f"{key}: must be a table of at most {MAX_SCRIPT_NAMES} names, as {{ a = 1 }}"
        )
    found: Keys = {}
    for name, value in table.items():
        if not (
            isinstance(name, str) and name.isidentifier() and name.isascii()
        ) or keyword.iskeyword(name):
            raise InputError(f"{key}: {name!r:.40} is not a name; use letters, digits and _")
        if name in RESERVED:
            raise InputError(f"{key}: {name} is a name of the language; use another")
        with within(f"{key}: {name:.60}: "):
            listed = isinstance(value, list | tuple | np.ndarray) and key == "terms"
            if listed and len(value) > MAX_SUBSTEPS:
                raise InputError(f"has more entries than the limit of {MAX_SUBSTEPS:,}")
            found[name] = tuple(map(_number, value)) if listed else _number(value)
    return found


def _number(value: object) -> float:
    return float(value if isinstance(value, bool) else validated(Number, percent(value)))


def _event_in_years(
    field: str, event: Keys, maturity: object, lag: int, calendar: Calendar
) -> Event:
    stated = event.get("dates")
    if stated is None:
        times = [calendar.time(field, maturity)]
    else:
        times = list(calendar.schedule(field, stated, maturity))
    if as_tenor(stated):
        times = [time for time in times if time > calendar.start + SAME_TIME]
        if (
            len(times) > 1
            and is_stub(times[0] - calendar.start, times[1] - times[0])
            and as_tenor(stated) != (1, "d")
        ):
            calendar.notes.append(
                f"Counted back from maturity, {field} would have a date just after the start; it "
                "was left out. List the dates to have it."
            )
            times = times[1:]
    if times[0] < calendar.start - SAME_TIME:
        raise InputError(f"{field}: dates: the first is before the start; state the trade's start")
    payments = event.get("payments")
    if payments is not None:
        if lag or not isinstance(payments, list | tuple) or len(payments) != len(times):
            raise InputError(f"{field}: payments: must list one for each date, with no payment_lag")
        payments = [calendar.time("payments", each) for each in payments]
        if np.any(np.subtract(payments, times) < -SAME_TIME):
            raise InputError(f"{field}: payments: one comes before its date")
    elif lag:
        days = calendar.days_by_time()
        payments = [calendar.lagged(time, days.get(time), lag) for time in times]
    return Event(dates=tuple(times), do=event["do"], payments=tuple(payments) if payments else None)
