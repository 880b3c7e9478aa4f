"""From a stated book to a line for each trade, and the totals."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.executors import Workers, outcomes
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.reuse import compile_cache
from deepbsde_tf.core.terminal import Progress, no_progress
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.book import profit, shares, totals
from deepbsde_tf.desk.book.folder import BookFolder, digest, opened
from deepbsde_tf.desk.book.scenario_sets import ScenarioSet, scenario_sets
from deepbsde_tf.desk.book.since_last_day import positions_that_left, splits_since
from deepbsde_tf.desk.book.task import NEAR_DAYS, Done, Since, Task, carry_out
from deepbsde_tf.desk.contracts.fixings import Closes
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.pricing import finite_differences
from deepbsde_tf.desk.readers.documents.books import Expired, Position, StatedBook
from deepbsde_tf.desk.reports.book_views import PricedBook
from deepbsde_tf.desk.risk.paid import cash_since
from deepbsde_tf.desk.risk.repricing import REPRICED_SCRAMBLES
from deepbsde_tf.desk.risk.scenarios import Pair
from deepbsde_tf.desk.schema.dates import Calendar
from deepbsde_tf.desk.schema.doubts import notes_in
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.training.settings import GREEKS, Settings


@dataclass(frozen=True)
class Request:
    """What is wanted beside the prices, and how they are to be come by."""

    out: Path | None = None
    pairs: list[Pair] = field(default_factory=list)  # of the scenarios
    for_page: bool = False  # which shows cash flows and buckets
    workers: Workers | None = None
    progress: Progress = no_progress
    on_failure: Callable[[str, str], None] = lambda trade, error: None
    stress: object = None  # the path or the layout of a table of named scenarios
    var: object = None  # a price history


class _Pending(NamedTuple):
    place: int
    entry: Plain  # as far as it is known
    is_new: bool  # its run is not saved yet


def price_book(book: StatedBook, request: Request) -> PricedBook:
    sets = scenario_sets(book, request.pairs, request.stress, request.var)
    with opened(request.out) if request.out else contextlib.nullcontext():
        return _Pricing(book, request, sets).run()


def check_book(book: StatedBook) -> list[Plain]:
    """What each trade was understood to be, or its `error`. Nothing is priced."""
    lines, shared = [], book.market.caveats()
    for position in book.positions:
        line: Plain = _named(position) | {"warnings": []}
        try:
            line |= _understood(book, position, line["warnings"])
        except InputError as error:
            line["error"] = position.failure(error)
        except Expired as ending:
            line |= {"kind": "option", "assets": [], "ended": True, "warnings": [str(ending)]}
        lines.append(line | {"warnings": [w for w in line["warnings"] if w not in shared]})
    return lines


def _understood(book: StatedBook, position: Position, notes: list[str]) -> Plain:
    if position.error:
        raise InputError(position.error)
    if "share" in position.keys:
        return {"kind": "share", "assets": [book.names[book.share(position)]]}
    problem, places = book.resolve(position, notes)
    notes += notes_in(problem.contract.caveats())
    return {
        "kind": type(problem.option).__name__.lower(),
        "assets": [book.names[each] for each in places],
        "maturity": problem.maturity,
        "method": make_plan(problem, _settings_of(problem, book.settings)).method,
        "ended": problem.contract.has_ended,
    }


class _Pricing:
    """Each trade's entry is what `BookFolder` keeps of it, or else has an `error`.

    Under "asked", it says what each of its extras was the answer to.
    """

    def __init__(self, book: StatedBook, request: Request, sets: dict[str, ScenarioSet]) -> None:
        self.book, self.request, self.sets = book, request, sets
        self.started, self.entries = time.perf_counter(), dict[int, Plain]()
        self.warnings, self.folder = [*book.notes, *notes_in(book.market.caveats())], None
        self.last: profit.LastDay | None = None
        self.since: Since | None = None
        self.not_saved: list[str] = []  # the errors of writes that failed
        self.positions = list(book.positions)  # After them come those that have left the book.
        if request.out is not None:
            self.folder = BookFolder(request.out, book.today)
            self.last = self.folder.last_day
        if self.last and book.today:
            calendar = Calendar(**book.conventions | {"valuation_date": self.last.date})
            years, folder = calendar.years(book.today), self.folder
            assert folder is not None
            self.since = Since(book.today, years, splits_since(book, folder, years, self.warnings))
            self.positions += positions_that_left(book, folder, book.today, years)

    def run(self) -> PricedBook:
        self.request.progress("trades", 0, len(self.book.positions))
        for (place, entry, is_new), outcome in outcomes(
            carry_out, self._tasks(), self.request.workers
        ):
            if isinstance(outcome, str):
                self._settle(place, {"error": outcome})
                continue
            entry |= {"result": outcome.record.to_dict(), **outcome.extras}
            self._settle(place, entry, outcome if is_new else None)
        return self._priced()

    def _settle(
        self, place: int, entry: Plain, done: Done | None = None, keeps: bool = True
    ) -> None:
        position = self.positions[place]
        if self._has_left(place):
            self.entries[place] = entry
            return
        if "error" in entry:
            entry["error"] = position.failure(entry["error"])
            self.request.on_failure(position.id, entry["error"])
        elif self.folder is not None and keeps:
            try:
                self.folder.keep(position.id, entry, done)
            except InputError as error:  # a full disk costs no price
                self.not_saved.append(str(error))
                entry["notes"] = [*entry["notes"], f"The run was not saved: {error}."]
        self.entries[place] = entry
        self.request.progress("trades", len(self.entries), len(self.positions))

    def _tasks(self) -> Iterator[tuple[_Pending, Task]]:
        """Those on as many assets follow each other, as they share compiled code."""

        def size(pair: tuple[int, Position]) -> int:
            assets = pair[1].keys.get("assets")
            return len(assets) if isinstance(assets, Sized) and not isinstance(assets, str) else 0

        for place, position in sorted(enumerate(self.positions), key=size):
            try:
                if position.error:
                    raise InputError(position.error)
                if "share" in position.keys:
                    self._settle(place, self._share(position))
                elif found := self._task(place, position):
                    yield found
            except InputError as error:
                self._settle(place, {"error": str(error)})
            except Expired as ending:
                self._settle(place, self._expired(position, str(ending)))

    def _for_page(self, settings: Settings) -> Settings:
        """A page shows the buckets, unless the Greeks are stated."""
        adds = self.request.for_page and settings.greeks is None
        return settings.replace(greeks=[*GREEKS[:3], "buckets"]) if adds else settings

    def _has_left(self, place: int) -> bool:
        return place >= len(self.book.positions)

    def _splits(self, assets: list[str]) -> Array:
        return np.array(
            [self.since.splits.get(name, 1.0) if self.since else 1.0 for name in assets]
        )

    def _was_held(self, trade: str) -> bool:
        return self.last is not None and self.last.values.get(trade) is not None

    def _task(self, place: int, position: Position) -> tuple[_Pending, Task] | None:
        """None if all of it is saved already."""
        book, folder, notes = self.book, self.folder, list[str]()
        problem, places = book.resolve(position, notes)
        usual = settings = _settings_of(problem, book.settings)
        if folder is not None and self._has_left(place):
            names, settings = [book.names[k] for k in places], usual.replace(greeks="none")
            last = Task(
                problem, settings, None, folder.earlier(position.id), self.since, assets=names
            )
            return _Pending(place, {"notes": notes, "assets": names}, False), last
        route = make_plan(problem, settings).route
        has_buckets = "vega_buckets" in problem.risk_shapes() and route != "walk"
        settings = self._for_page(settings) if has_buckets else settings
        entry: Plain = {"notes": notes, "assets": [book.names[each] for each in places]}
        wanted: Plain = {key: each.digest for key, each in self.sets.items()}
        wanted |= {"cash_flows": True} if self.request.for_page else {}
        finished = earlier = None
        if folder is not None:
            if self.last and self._was_held(position.id):
                if cause := problem.option.unstated_past():
                    raise InputError(
                        f"start: is needed, as the trade was in the book on {self.last.date}, and "
                        f"{cause}; state the day on which it began, with its initial or its fixings"
                    )
                before = folder.last_entry(position.id) or {}
                wanted["profit"] = [self.last.date, before.get("request")]
            entry["request"] = digest(problem, usual)
            saved = folder.entry(position.id, entry["request"])
            if saved and (settings is usual or saved["result"]["vega_buckets"]):
                missing = {k: v for k, v in wanted.items() if saved["asked"].get(k) != v}
                if not missing:
                    self._settle(place, saved | entry, keeps=False)
                    return None
                if finished := folder.finished(position.id):
                    entry, wanted = saved | entry, missing
            earlier = folder.earlier(position.id) if "profit" in wanted or not finished else None
            if "profit" in wanted and earlier is None and self._may_have_paid(problem, before):
                entry["profit"] = {"cash": None}
        entry["asked"] = entry.get("asked", {}) | wanted
        markets = {key: each.markets(places) for key, each in self.sets.items() if key in wanted}
        task = Task(
            problem,
            settings,
            finished,
            earlier,
            since=self.since if "profit" in wanted else None,
            days=markets.pop("var", []),
            scenarios=markets,
            with_cash_flows="cash_flows" in wanted,
            assets=entry["assets"],
            keeps_code=compile_cache.in_use(),
        )
        return _Pending(place, entry, finished is None), task

    def _may_have_paid(self, problem: ResolvedTrade, before: Plain) -> bool:
        """Tell whether cash may have been missed, since the last day's run cannot be opened.

        A run of the user's own code never can be, so its entry must show that no date has passed.
        """
        assert self.last is not None
        assert self.book.today is not None
        days = (self.book.today - date.fromisoformat(self.last.date)).days
        next_date = before["events"].get("near_observation", {"days": NEAR_DAYS + 1})
        return not problem.own_code or next_date["days"] <= days

    def _share(self, position: Position) -> Plain:
        market, place = self.book.market, self.book.share(position)
        result = shares.share_result(market, place, self._for_page(self.book.settings))
        entry = _exact_entry(result, [self.book.names[place]])
        entry |= {"dividends": shares.dividends_to_come(market, place), "cash_flows": []}
        for key, each in self.sets.items():
            spots = [shares.spot_of(moved, place) for moved in each.whole[1:]]
            cells = [shares.share_cell(spot, result.price) for spot in spots]
            entry[key] = (
                [[cell["change"]] * REPRICED_SCRAMBLES for cell in cells] if key == "var" else cells
            )
        before = self.folder and self.folder.last_entry(position.id)
        if before and self.since and self._was_held(position.id):
            due = (a for t, a in before.get("dividends", ()) if t <= self.since.years + SAME_TIME)
            same = "dividends" in before and before["assets"] == entry["assets"]
            units = float(self._splits(entry["assets"])[0])
            cash, move = sum(due, 0.0), units * result.price - before["result"]["price"]
            causes = {"time": cash, "spot" if same else "trades": move}
            entry["profit"] = {"cash": cash, "causes": causes, "units": units}
        return entry

    def _expired(self, position: Position, note: str) -> Plain:
        entry = _exact_entry(shares.exact(0.0), [])
        entry |= {"notes": [note], "events": {"ended": True}}
        before = self.folder and self._was_held(position.id) and self.folder.last_entry(position.id)
        earlier = before and before["assets"] and self.folder and self.folder.earlier(position.id)
        if before and before["assets"]:
            entry["profit"] = {"cash": None}
        if before and earlier and self.since:
            with contextlib.suppress(InputError):  # its assets have left the market
                market = self.book.market_of(self.book.places(before["assets"]))
                closes, years = Closes(None, None, market, {}), self.since.years
                cash = cash_since(
                    earlier, years, None, closes, entry["notes"], self._splits(before["assets"])
                )
                entry["profit"] = {"cash": cash, "causes": {"time": cash - earlier.result.price}}
        return entry

    def _profit(self, lines: list[Plain], warnings: list[str]) -> Plain:
        """Return the total's comparison with the last day, and add its own to each line."""
        if self.last is None or self.since is None:
            return {}
        places = range(len(lines), len(self.positions))
        left = [_line(self.positions[place], self.entries[place], [], []) for place in places]
        holdings = [
            profit.Holding(line, self.entries[place].get("profit", {}), position.trade_price)
            for place, (line, position) in enumerate(zip(lines + left, self.positions, strict=True))
        ]
        interest = self.book.market.interest_over(self.since.years)
        found = profit.since(holdings[: len(lines)], holdings[len(lines) :], self.last, interest)
        priced = {line["id"] for line in left if line["pnl"] is not None}
        if unpriced := [t for t in found["removed"] if t not in priced and self.last.values[t]]:
            warnings.append(
                f"{', '.join(unpriced):.200} left the book and could not be priced today, and so "
                "counts as closed at its last value. Keep it for a day with a quantity of 0 and "
                "its trade_price."
            )
        return found

    def _priced(self) -> PricedBook:
        book, warnings = self.book, list(self.warnings)
        entries = [self.entries[place] for place in range(len(book.positions))]
        extras = [*self.sets.keys() - {"var"}]
        lines = [
            _line(position, entry, extras, self.warnings)
            for position, entry in zip(book.positions, entries, strict=True)
        ]
        spots = {name: shares.spot_of(book.market, k) for k, name in enumerate(book.names)}
        parts = [entry.get("error_parts", {}) for entry in entries]
        total = totals.total(lines, parts, spots, Calendar(**book.conventions).one_day)
        try:
            if self.folder is not None:
                values = {line["id"]: line.get("value") for line in lines}
                self.folder.close(values, {each.id: each.units for each in book.positions})
        except InputError as error:
            self.not_saved.append(str(error))
            warnings.append(f"The day's values were not saved: {error}.")
        total["valuation_date"] = book.today and book.today.isoformat()
        total |= self._profit(lines, warnings)
        live = [(p, e) for p, e in zip(book.positions, entries, strict=True) if e.get("assets")]
        for key, each in self.sets.items():
            total[key] = each.summed(key, [(p.units, e[key]) for p, e in live], total["complete"])
        if self.request.for_page:
            rows = [(position.units, entry["cash_flows"] or []) for position, entry in live]
            total["cash_flows"] = totals.by_month(rows, book.today)
            if lacking := [position.id for position, entry in live if entry["cash_flows"] is None]:
                warnings.append(f"The cash flows lack {', '.join(lacking)}: the method gives none.")
        total |= {"seconds": time.perf_counter() - self.started, "warnings": warnings}
        return PricedBook(total, lines, book.market, self.not_saved)


def _settings_of(problem: ResolvedTrade, settings: Settings) -> Settings:
    """A listed American option takes a second by finite differences, and minutes otherwise."""
    if settings.method or not problem.option.is_american() or finite_differences.obstacle(problem):
        return settings
    return settings.replace(method=finite_differences.FiniteDifferences.name)


def _named(position: Position) -> Plain:
    return {"id": position.id, "quantity": position.quantity, "multiplier": position.multiplier}


def _line(position: Position, entry: Plain, scenarios: list[str], shared: list[str]) -> Plain:
    """What `--json` prints of a trade. Warnings of the market stand with the total alone."""
    line = _named(position)
    if "error" in entry:
        return line | {"error": entry["error"]}
    result, cells = (
        entry["result"],
        (cell for key in sorted(scenarios) for cell in entry.get(key, ())),
    )
    warnings = [*entry["notes"], *result["warnings"], *entry.get("profit", {}).get("notes", ())]
    known = {*warnings, *shared}
    warnings += [
        f"In a scenario: {w}" for cell in cells for w in cell["warnings"] if w not in known
    ]
    line |= {"assets": entry["assets"], "value": position.units * result["price"], **result}
    if result["vega_buckets"]:  # a part of a market without names counts its assets anew
        labels = np.repeat(
            entry["assets"], len(result["vega_buckets"]) // len(entry["assets"])
        ).tolist()
        line["vega_buckets"] = [
            r | {"asset": a} for r, a in zip(line["vega_buckets"], labels, strict=True)
        ]
    own = [warning for warning in dict.fromkeys(warnings) if warning not in shared]
    return line | {"events": entry["events"], "warnings": own}


def _exact_entry(result: Result, assets: list[str]) -> Plain:
    how = {"method": None, "seed": None, "seconds": 0.0}
    return {"notes": [], "assets": assets, "result": how | result.plain(assets), "events": {}}
