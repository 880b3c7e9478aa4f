"""The functions of the desk: from a trade or a book to its results."""

from collections.abc import Iterable
from concurrent.futures import Executor
from pathlib import Path
from typing import Unpack

from numpy.typing import ArrayLike

from deepbsde_tf.api import run_in_session
from deepbsde_tf.core.backend import Strategy
from deepbsde_tf.core.executors import on_executor
from deepbsde_tf.core.parameters import Keys, Plain
from deepbsde_tf.core.terminal import progress_bar
from deepbsde_tf.desk.book import pricing
from deepbsde_tf.desk.contracts.contract import TermSheet
from deepbsde_tf.desk.contracts.note import Note
from deepbsde_tf.desk.contracts.scripts.script import Script
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.readers.documents.books import stated_book
from deepbsde_tf.desk.reports import book_page
from deepbsde_tf.desk.reports.book_views import PricedBook, write_report
from deepbsde_tf.desk.reports.tables import quoted_term
from deepbsde_tf.desk.risk import quoting
from deepbsde_tf.desk.risk.scenarios import pairs_of
from deepbsde_tf.solution import PathLike, Solution
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.store.session import Session
from deepbsde_tf.training.settings import Keywords, Settings


class Quote:
    """The `value` of a note's `term` that gives it a price, with its 95% `value_interval`.

    Any other attribute is that of the `solution`, which prices the note on those terms.
    """

    def __init__(self, quoted: quoting.Quoted) -> None:
        self._quoted, self.solution = quoted, Solution(quoted.record)
        self.term, self.value, self.value_interval = (
            quoted.term,
            quoted.value,
            quoted.value_interval,
        )

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or name == "solution":
            raise AttributeError(name)
        return getattr(self.solution, name)

    def __repr__(self) -> str:
        return f"Quote({quoted_term(self._quoted).strip()})"

    def to_dict(self) -> Plain:
        """The results as plain Python values: what `--json` prints."""
        return self._quoted.to_dict()


def price(
    market: Market,
    option: TermSheet,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    strategy: Strategy = None,
    progress: bool = True,
    **settings: Unpack[Keywords],
) -> Solution:
    """Price an `Option`, a `Note`, a `Script` or a `Contract`, by default with the bracket method.

    `settings` are the keys of a trade file's [solver]. With `out`, training is checkpointed in
    that folder and the finished run is saved there; `resume` goes on from what it holds, and
    `overwrite` replaces it. `strategy` is any `tf.distribute` strategy. `progress` shows a
    bar in a terminal or a notebook.
    """
    problem = ResolvedTrade(market, option)
    return run_in_session(
        Session(strategy), problem, Settings(**settings), progress, out, resume, overwrite
    )


def price_many(
    trades: Iterable[tuple[Market, TermSheet]],
    *,
    strategy: Strategy = None,
    progress: bool = True,
    **settings: Unpack[Keywords],
) -> list[Solution]:
    """Price (market, option) pairs in order, having checked all. Each is as it would be alone."""
    session, stated = Session(strategy), Settings(**settings)
    problems = [ResolvedTrade(market, option) for market, option in trades]
    for problem in problems:
        problem.refuse_doubts()
        make_plan(problem, stated)
    return [run_in_session(session, problem, stated, progress) for problem in problems]


def price_book(
    market: Market,
    trades: Iterable[Keys] | PathLike | Keys,
    *,
    executor: Executor | None = None,
    out: PathLike | None = None,
    spot: ArrayLike | None = None,
    volatility: ArrayLike | None = None,
    stress: PathLike | Keys | None = None,
    var: PathLike | Keys | None = None,
    report: PathLike | None = None,
    progress: bool = True,
    **settings: Unpack[Keywords],
) -> PricedBook:
    """Price many trades in one market, with their totals.

    Each trade has the keys of a file's [[trade]]; its `note` or `option` may be an object. One that
    fails gets an `error` in its line, and the total is then not `complete`. `spot` and `volatility`
    are the shifts of scenarios. `stress` is the path of a table of named ones, and `var` that of a
    price history. `trades` may be the path of a blotter. In place of each path, a dict with
    `table` states a layout. The trades run on the `executor`, or else in this process.
    """
    book = stated_book(market, trades, Settings(**settings))
    shifts = [0.0 if each is None else each for each in (spot, volatility)]
    pairs = [] if spot is None and volatility is None else pairs_of(*shifts)
    workers = None if executor is None else on_executor(executor)
    if report is not None:
        book_page.check_free(Path(report))
    with progress_bar(progress) as bar:
        folder = None if out is None else Path(out)
        request = pricing.Request(
            folder, pairs, report is not None, workers, bar, stress=stress, var=var
        )
        priced = pricing.price_book(book, request)
    if report is not None:
        write_report(priced, Path(report), "Book")
    return priced


def quote(
    market: Market,
    note: Note | Script,
    *,
    solve: str,
    price: float | str,
    progress: bool = True,
    **settings: Unpack[Keywords],
) -> Quote:
    """The "coupon", "coupon_amount", "barrier" or "participation" at which a note has this `price`.

    For a script it is any of its `terms`. The stated value of that term is only the first guess.
    """
    with progress_bar(progress) as bar:
        return Quote(quoting.quote(market, note, solve, price, Settings(**settings), bar))
