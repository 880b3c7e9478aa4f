"""The functions of the package: from a problem, a book or a folder to its results."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.bench import Study, afresh, designed
from deepbsde_tf.core.backend import Model, Strategy, Tensor
from deepbsde_tf.core.errors import InputError, NotSavedError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.terminal import progress_bar
from deepbsde_tf.desk.book import pricing
from deepbsde_tf.desk.book.workers import on_executor
from deepbsde_tf.desk.contracts.contract import Contract, TermSheet
from deepbsde_tf.desk.contracts.note import Note
from deepbsde_tf.desk.contracts.payoffs import Payoff
from deepbsde_tf.desk.contracts.scripts.script import Script
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.readers.documents.books import stated_book
from deepbsde_tf.desk.reports import book_page
from deepbsde_tf.desk.reports.book_views import PricedBook, write_report
from deepbsde_tf.desk.risk import quoting
from deepbsde_tf.desk.risk.scenarios import pairs_of
from deepbsde_tf.equations import ControlProblem, Equation
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.equations.resolving import resolved
from deepbsde_tf.solution import PathLike, Quote, Solution
from deepbsde_tf.solvers.bsde_scheme import BsdeScheme
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.store import runs
from deepbsde_tf.store.session import Session
from deepbsde_tf.training.settings import Keywords, Settings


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
    return _run(Session(strategy), problem, Settings(**settings), progress, out, resume, overwrite)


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
    return [_run(session, problem, stated, progress) for problem in problems]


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


def solve(
    equation: Equation | ControlProblem,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    strategy: Strategy = None,
    progress: bool = True,
    **settings: Unpack[Keywords],
) -> Solution:
    """Solve an FBSDE or a control problem, with keywords as `price`.

    An equation's default `method` is "bracket" with an obstacle, "residual" if it is coupled or has
    a region, and else "backward", from which "residual" takes over if it diverges.
    """
    problem = resolved(equation)
    return _run(Session(strategy), problem, Settings(**settings), progress, out, resume, overwrite)


def study(
    problem: Equation | ControlProblem | Market,
    option: TermSheet | None = None,
    *,
    seeds: int | Sequence[int] = 3,
    steps: Sequence[int | Sequence[float]] | None = None,
    reference: ArrayLike | None = None,
    progress: bool = True,
    **settings: object,
) -> Study:
    """Solve an equation, or price (market, option), with each of the `seeds` on each grid.

    The `Study` has a table, a plot, and the order in the step at which the error falls.
    """
    if isinstance(problem, tuple) and option is None and len(problem) == 2:
        problem, option = problem
    solves = isinstance(problem, Equation | ControlProblem) and option is None
    posed = resolved(problem) if solves else ResolvedTrade(problem, option)  # type: ignore[arg-type]
    runs = designed(seeds, steps, reference, {"greeks": "none"} | settings)
    for by_seed in runs:
        make_plan(posed, by_seed[0])
    count = posed.on_one_step(runs[0][0].dtype).value_dim if isinstance(posed, ResolvedSde) else 1
    if reference is not None and np.size(reference) != count:
        raise InputError(f"reference: must have one number for each of Y's {count} component(s)")
    solutions = [[_run(Session(), posed, afresh(s), progress) for s in each] for each in runs]
    return Study(solutions, reference)


def load(
    folder: PathLike,
    *,
    payoff: Payoff | Callable[[Tensor], Tensor] | None = None,
    market: Market | None = None,
    equation: Equation | ControlProblem | None = None,
    contract: Contract | None = None,
    network: Callable[..., Model] | None = None,
    method: type[BsdeScheme] | None = None,
) -> Solution:
    """Open a saved run. No code is stored: pass again any class or function of your own."""
    own = {"payoff": payoff, "market": market, "equation": equation, "contract": contract}
    return Solution(runs.load(Path(folder), own | {"network": network, "method": method}))


def _run(
    session: Session,
    problem: Problem,
    settings: Settings,
    progress: bool,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Solution:
    folder = None if out is None else Path(out)
    with progress_bar(progress and session.is_chief) as bar:
        try:
            record = session.solve(
                problem, settings, out=folder, resume=resume, overwrite=overwrite, progress=bar
            )
        except NotSavedError as error:
            solution = Solution(error.solution)
            message = f"{error}. This error's `solution` is {solution!r}; save it elsewhere"
            raise NotSavedError(message, solution) from None
    return Solution(record)
