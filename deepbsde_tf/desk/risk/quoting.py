"""The term at which a note has a given price."""

import dataclasses
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.errors import InputError, RunError, suggestion, within
from deepbsde_tf.core.parameters import Percent, Plain, Positive, Real, key_of, percent, validated
from deepbsde_tf.core.terminal import Progress
from deepbsde_tf.desk.contracts.contract import TermSheet
from deepbsde_tf.desk.contracts.note import Note
from deepbsde_tf.desk.contracts.scripts.script import Script
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.desk.risk.revaluation import start_from
from deepbsde_tf.desk.risk.scenarios import paired_error
from deepbsde_tf.desk.schema.doubts import refuse
from deepbsde_tf.solvers.pipeline import value
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.training.checkpoint import Checkpoint
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.evaluation import Z95
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.settings import Settings


class Term(NamedTuple):
    first_guess: float
    lowest: float
    highest: float
    step: float  # that moves a usual note by about 1% of its notional


TERMS = {
    "coupon": Term(0.08, 1e-6, 0.99, 0.005),
    "coupon_amount": Term(0.02, 1e-7, 1.0, 0.002),  # as shares of the notional
    "barrier": Term(0.7, 0.01, 1.0, 0.02),
    "participation": Term(1.0, 0.0, 19.0, 0.1),
}
_SEARCH_PATHS, _SEARCH_WIDTH = 2**15, 4e-3  # of the price: a wider interval brings more training
_FINAL_WIDTH = 2.5e-4  # of the price, as a run's width that a revaluation may exceed by half
_MOST_TRIALS = 12
_NEAR = 0.15  # steps: a search ends once its next move is as short as this
_LONGEST = 100  # steps: of one move
_PRICES = (0.05, 5.0)  # as shares of the notional


@dataclass(frozen=True)
class Quoted:
    record: Record  # of the note with the term in it
    term: str
    value: float
    value_interval: tuple[float, float]

    def to_dict(self) -> Plain:
        found = {
            "term": self.term,
            "value": self.value,
            "value_interval": list(self.value_interval),
        }
        return self.record.to_dict() | found


def term_named(name: object) -> str:
    if key_of(name) not in TERMS:
        raise InputError(f"solve: unknown term {name!r:.60}; {suggestion(key_of(name), TERMS)}")
    return key_of(name)


def _of_note(note: Note, solve: str) -> tuple[str, Term]:
    name = term_named(solve)
    term = Term(*(each * (note.notional if name == "coupon_amount" else 1) for each in TERMS[name]))
    term = term._replace(first_guess=float(np.mean(getattr(note, name) or term.first_guess)))
    return name, term._replace(highest=note.strike) if name == "barrier" else term


def _of_script(script: Script, name: str) -> tuple[str, Term]:
    if name not in script.terms:
        raise InputError(f"solve: unknown term {name!r:.60}; {suggestion(str(name), script.terms)}")
    guess = script.terms[name]
    if isinstance(guess, tuple):
        raise InputError(
            f"solve: {name} is a list; multiply it by a term of its own, and solve that"
        )
    return name, Term(guess, -np.inf, np.inf, 0.02 * abs(guess) or 0.01)


def quote(
    market: Market,
    note: TermSheet,
    solve: str,
    price: object,
    settings: Settings,
    progress: Progress,
) -> Quoted:
    """Newton's method on cheap revaluations with the same paths, and then one full price.

    The term's interval is the price's, divided by the slope with its error.
    """
    started = time.perf_counter()
    search = _Search(market, note, solve, settings, progress)
    stated = ResolvedTrade(market, note)
    refuse(doubt for doubt in stated.doubts() if doubt.key != search.name)
    target = search.target(price)
    term, (slope, slope_error) = search.root(target)
    record = search.priced(term, settings, _FINAL_WIDTH * search.size(target))
    record.seconds, result = time.perf_counter() - started, record.result
    low, high = result.interval
    assert low is not None
    assert high is not None
    slopes = slope + np.array([-1, 1]) * min(Z95 * slope_error, 0.9 * abs(slope))
    ends = term + np.outer([target - low, target - high], 1 / slopes)
    return Quoted(
        record,
        search.name,
        term + (target - result.price) / slope,
        (float(ends.min()), float(ends.max())),
    )


class _Search:
    def __init__(
        self, market: Market, note: TermSheet, name: str, settings: Settings, progress: Progress
    ) -> None:
        if not isinstance(note, Note | Script):
            raise InputError(
                f"note: only a Note or a Script has terms to solve for (got {note!r:.60})"
            )
        if settings.method not in (None, "bracket"):
            raise InputError("method: a quote's interval needs both bounds; use bracket")
        self.market, self.note, self.progress = market, note, progress
        self.settings, self.last = settings, list[Record]()
        self.name, self.term = (
            _of_note(note, name) if isinstance(note, Note) else _of_script(note, name)
        )

    def size(self, target: float) -> float:
        """What widths are shares of. A script may be meant to cost nothing."""
        contract = self.last[0].problem.contract if self.last else None  # type: ignore[attr-defined]
        return max(abs(target), getattr(contract, "money_per_move", 0.0))

    def _with(self, term: float) -> TermSheet:
        if isinstance(self.note, Script):
            return self.note.replace(terms=self.note.terms | {self.name: term})
        other = {"coupon": "coupon_amount", "coupon_amount": "coupon"}.get(self.name, self.name)
        changes = {other: None, self.name: term} | (
            {"coupon_day_count": None} if other == "coupon" else {}
        )
        return self.note.replace(**changes)

    def target(self, price: object) -> float:
        if isinstance(self.note, Script):
            with within("price: "):
                return float(validated(Real, price))
        notional, price = self.note.notional, percent(price)
        with within("price: "):
            target: float = (
                notional * price if isinstance(price, Percent) else validated(Positive, price)
            )
        if not _PRICES[0] < target / notional < _PRICES[1]:
            meant = target * 10.0 ** -np.round(np.log10(max(target, 1e-9) / notional))
            raise InputError(
                f"price: {target:g} is in money, and far from the notional {notional:g}; write "
                f"{meant:g}"
            )
        return target

    def priced(self, term: float, settings: Settings, width: float) -> Record:
        """From the weights of the last price, if there was one."""
        problem, start = ResolvedTrade(self.market, self._with(term)), None
        if problem.contract.has_ended:
            raise InputError(f"note: has ended, and has no {self.name} left to solve for")
        plan = make_plan(problem, settings)
        for last in self.last:
            start = (known := start_from(last)) and known._replace(width=width, bias=None)
            plan = dataclasses.replace(plan, model_steps=last.plan.model_steps)
        self.last = [value(problem, Run(plan, Cluster(), Checkpoint(None), self.progress), start)]
        return self.last[0]

    def _trial(self, term: float, target: float) -> Result:
        cheap = {
            "paths": self.settings.paths or _SEARCH_PATHS,
            "greeks": "none",
            "gamma": False,
            "tolerance": None,
        }
        return self.priced(
            term, Settings(**self.settings.stated() | cheap), _SEARCH_WIDTH * self.size(target)
        ).result

    def root(self, target: float) -> tuple[float, tuple[float, float]]:
        """The term, and the price's slope in it with a standard error."""
        limits = self.term
        term = float(np.clip(limits.first_guess, limits.lowest, limits.highest))
        for _ in range(_MOST_TRIALS):
            pair = max(term - limits.step, limits.lowest), min(term + limits.step, limits.highest)
            below, above = (self._trial(each, target) for each in pair)
            slope, error = (
                (above.price - below.price) / np.ptp(pair),
                paired_error(above, below) / np.ptp(pair),
            )
            miss = target - below.price - slope * (term - pair[0])
            if abs(slope) > 2 * error:
                move = float(np.clip(miss / slope, -_LONGEST * limits.step, _LONGEST * limits.step))
            else:  # the term has no effect here, so stride toward where it has one
                move = np.sign(miss) * (-1 if self.name == "barrier" else 1) * 10 * limits.step
            moved = float(np.clip(term + move, limits.lowest, limits.highest))
            if abs(slope) > 2 * error and abs(move) <= _NEAR * limits.step and moved == term + move:
                return moved, (float(slope), float(error))
            if moved == term:
                raise InputError(
                    f"price: {target:g} cannot be reached: at a {self.name} of {term:.4g}, as far "
                    "as it "
                    f"can go, the note is worth about {target - miss:.5g}; change the price or "
                    "another term"
                )
            term = moved
        raise RunError(
            f"the search for the {self.name} did not settle; state one that is nearer, or raise "
            "paths"
        )
