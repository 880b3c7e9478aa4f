"""From a stated book to a line for each trade, and the totals."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from deepbsde_tf.book import totals
from deepbsde_tf.book.folder import BookFolder, claimed, digest
from deepbsde_tf.book.task import Done, Task
from deepbsde_tf.book.workers import Workers, outcomes
from deepbsde_tf.engine.run import Progress, no_progress
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.errors import InputError
from deepbsde_tf.inputs.books import Expired, Position, StatedBook
from deepbsde_tf.methods import finite_differences
from deepbsde_tf.methods.registry import make_plan
from deepbsde_tf.methods.result import Result
from deepbsde_tf.outputs.book_views import PricedBook
from deepbsde_tf.parameters import Plain
from deepbsde_tf.reuse import compile_cache
from deepbsde_tf.risk.scenarios import Pair, shifted_markets
from deepbsde_tf.simulation.resolved import ResolvedTrade


@dataclass(frozen=True)
class Request:
    """What is wanted beside the prices, and how they are to be come by."""

    out: Path | None = None
    pairs: list[Pair] = field(default_factory=list)  # of the scenarios
    with_cash_flows: bool = False
    workers: Workers | None = None
    progress: Progress = no_progress
    on_failure: Callable[[str, str], None] = lambda trade, error: None


class _Pending(NamedTuple):
    place: int
    entry: Plain  # as far as it is known
    is_new: bool  # its run is not saved yet


def price_book(book: StatedBook, request: Request) -> PricedBook:
    with claimed(request.out) if request.out else contextlib.nullcontext():
        return _Pricing(book, request).run()


class _Pricing:
    def __init__(self, book: StatedBook, request: Request) -> None:
        self.book, self.request, self.started = book, request, time.perf_counter()
        self.entries: dict[
            int, Plain
        ] = {}  # by the trade's place: as `BookFolder.entry`, or an error
        # Each scenario's market is fitted once, for all trades.
        shifted = shifted_markets(book.market, request.pairs) if request.pairs else {}
        self.scenarios = {
            pair: dataclasses.replace(book, market=each) for pair, each in shifted.items()
        }
        self.warnings, self.folder = [*book.notes, *book.market.caveats()], None
        if request.out is not None:
            quantities = {position.id: position.quantity for position in book.positions}
            self.folder = BookFolder(request.out, book.today, quantities)

    def run(self) -> PricedBook:
        self.request.progress("trades", 0, len(self.book.positions))
        for (place, entry, is_new), outcome in outcomes(self._tasks(), self.request.workers):
            if isinstance(outcome, str):
                self._settle(place, {"error": outcome})
                continue
            entry |= {"result": outcome.record.to_dict(), **outcome.extras}
            self._keep(place, entry, outcome if is_new else None)
            self._settle(place, entry)
        return self._priced()

    def _keep(self, place: int, entry: Plain, done: Done | None) -> None:
        """A full disk costs no price."""
        trade = self.book.positions[place].id
        try:
            if self.folder is not None:
                self.folder.keep(trade, entry, done)
        except (InputError, OSError) as error:
            entry["notes"] = [*entry["notes"], f"The run was not saved: {error}."]

    def _settle(self, place: int, entry: Plain) -> None:
        self.entries[place] = entry
        if "error" in entry:
            self.request.on_failure(self.book.positions[place].id, entry["error"])
        self.request.progress("trades", len(self.entries), len(self.book.positions))

    def _tasks(self) -> Iterator[tuple[_Pending, Task]]:
        """Those on as many assets follow each other, as they share compiled code."""

        def size(pair: tuple[int, Position]) -> int:
            assets = pair[1].keys.get("assets")
            return len(assets) if isinstance(assets, Sized) and not isinstance(assets, str) else 0

        for place, position in sorted(enumerate(self.book.positions), key=size):
            try:
                if found := self._task(place, position):
                    yield found
            except InputError as error:
                self._settle(place, {"error": str(error)})
            except Expired as ending:
                entry = _expired(str(ending))
                self._keep(place, entry, None)
                self._settle(place, entry)

    def _task(self, place: int, position: Position) -> tuple[_Pending, Task] | None:
        """None if all of it is saved already."""
        if position.error:
            raise InputError(position.error)
        book, folder, request, notes = self.book, self.folder, self.request, list[str]()
        problem, places = book.resolve(position, notes)
        settings = _settings_of(problem, book.settings)
        make_plan(problem, settings)
        entry: Plain = {"notes": notes, "assets": [book.names[each] for each in places]}
        finished = earlier = None
        pairs, with_cash_flows = request.pairs, request.with_cash_flows
        if folder is not None:
            entry["request"] = digest(problem, settings)
            if saved := folder.entry(position.id, entry["request"]):
                cells = [
                    (c["spot_shift"], c["volatility_shift"]) for c in saved.get("scenarios", ())
                ]
                pairs = [] if cells == pairs else pairs
                with_cash_flows &= "cash_flows" not in saved
                if not (pairs or with_cash_flows):
                    self._settle(place, saved | entry)
                    return None
                entry, finished = saved | entry, folder.finished(position.id)
            earlier = None if finished else folder.earlier(position.id)
        markets = {pair: each.market_of(places) for pair, each in self.scenarios.items() if pairs}
        keeps_code = compile_cache.in_use()
        task = Task(
            problem, settings, finished, earlier, markets, pairs, with_cash_flows, keeps_code
        )
        return _Pending(place, entry, finished is None), task

    def _priced(self) -> PricedBook:
        book, request = self.book, self.request
        pairs = [(position, self.entries[place]) for place, position in enumerate(book.positions)]
        lines = [_line(position, entry, self.warnings) for position, entry in pairs]
        total, warnings = totals.total(lines, book.names), list(self.warnings)
        try:
            if self.folder is not None:
                self.folder.close({line["id"]: line.get("value") for line in lines})
        except InputError as error:
            warnings.append(f"The day's values were not saved: {error}.")
        total["valuation_date"] = book.today and book.today.isoformat()
        if last := self.folder and self.folder.last_day():
            total |= {"previous_date": last[0], **totals.change(lines, last[1])}
        live = [(position, entry) for position, entry in pairs if entry.get("assets")]
        if request.pairs:
            cells = [(position.quantity, entry["scenarios"]) for position, entry in live]
            total["scenarios"] = [
                cell | {"complete": total["complete"]}
                for cell in totals.scenarios(cells, request.pairs)
            ]
        if request.with_cash_flows:
            rows = [(position.quantity, entry["cash_flows"] or []) for position, entry in live]
            total["cash_flows"] = totals.by_month(rows, book.today)
            if lacking := [position.id for position, entry in live if entry["cash_flows"] is None]:
                warnings.append(f"The cash flows lack {', '.join(lacking)}: the method gives none.")
        total |= {"seconds": time.perf_counter() - self.started, "warnings": warnings}
        return PricedBook(total, lines, book.market)


def _settings_of(problem: ResolvedTrade, settings: Settings) -> Settings:
    """A listed American option takes a second by finite differences, and minutes otherwise."""
    if settings.method or not problem.option.is_american() or finite_differences.obstacle(problem):
        return settings
    return settings.replace(method=finite_differences.FiniteDifferences.name)


def _line(position: Position, entry: Plain, shared: list[str]) -> Plain:
    """What `--json` prints of a trade. Warnings of the market stand with the total alone."""
    line: Plain = {"id": position.id, "quantity": position.quantity}
    if "error" in entry:
        return line | {"error": entry["error"]}
    result = entry["result"]
    of_cells = (warning for cell in entry.get("scenarios", ()) for warning in cell["warnings"])
    warnings = dict.fromkeys([*entry["notes"], *result["warnings"], *of_cells])
    line |= {"assets": entry["assets"], "value": position.quantity * result["price"], **result}
    return line | {"events": entry["events"], "warnings": [w for w in warnings if w not in shared]}


def _expired(note: str) -> Plain:
    result = Result(price=0.0, std_error=0.0, lower=0.0, upper=0.0, interval=(0.0, 0.0))
    how = {"method": None, "seed": None, "seconds": 0.0}
    return {
        "notes": [note],
        "assets": [],
        "result": how | result.plain(),
        "events": {"ended": True},
    }
