"""The functions of the package: from an equation or a folder to its results."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from numpy.typing import ArrayLike

from deepbsde_tf.core.backend import Model, Strategy, Tensor
from deepbsde_tf.core.errors import NotSavedError
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.terminal import progress_bar
from deepbsde_tf.equations import ControlProblem, Equation
from deepbsde_tf.equations.resolving import resolved
from deepbsde_tf.solution import PathLike, Solution
from deepbsde_tf.store import runs
from deepbsde_tf.store.session import Session
from deepbsde_tf.training.settings import Keywords, Settings

if TYPE_CHECKING:
    from deepbsde_tf.bench.study import Study
    from deepbsde_tf.desk.contracts.contract import Contract, TermSheet
    from deepbsde_tf.desk.contracts.payoffs import Payoff
    from deepbsde_tf.desk.markets import Market
    from deepbsde_tf.solvers.bsde_scheme import BsdeScheme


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

    An equation's default `method` is "bracket" with an obstacle. It is "residual" if the equation
    is coupled or of second order, or starts from a region or at random. Otherwise it is "guided",
    from which "residual" takes over if it diverges.
    """
    problem = resolved(equation)
    return run_in_session(
        Session(strategy), problem, Settings(**settings), progress, out, resume, overwrite
    )


def study(
    problem: Equation | ControlProblem | Market,
    option: TermSheet | None = None,
    *,
    methods: Sequence[str | type] | Mapping[str, Mapping[str, object] | str | type] | None = None,
    seeds: int | Sequence[int] = 3,
    steps: Sequence[int | Sequence[float]] | None = None,
    reference: ArrayLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    progress: bool = True,
    **settings: object,
) -> Study:
    """Solve an equation, or price (market, option), by each method on each grid with each seed.

    Args:
        methods: Names or `BsdeScheme` classes; or a dictionary from labels to settings.
        reference: The true Y_0, if the equation states no `exact` solution.
        out: A folder in which each run is saved as it ends. The same call goes on from there.
        overwrite: Whether to make the runs in `out` anew.
        executor: Any `concurrent.futures.Executor` to make the runs on.
        settings: Those of `solve`, for every method.
    """
    from deepbsde_tf.bench.study import Study  # A single run loads nothing of the bench.
    from deepbsde_tf.core.executors import on_executor

    if isinstance(problem, tuple) and option is None and len(problem) == 2:
        problem, option = problem
    posed: Problem
    if isinstance(problem, Equation | ControlProblem) and option is None:
        posed = resolved(problem)
    else:
        from deepbsde_tf.desk.contracts.trade import ResolvedTrade  # This loads the desk.

        posed = ResolvedTrade(problem, option)  # type: ignore[arg-type]
    workers = None if executor is None else on_executor(executor)
    settings = {"greeks": "none"} | settings
    design = methods, seeds, steps
    return Study.carried_out(posed, design, settings, reference, out, overwrite, workers, progress)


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


def run_in_session(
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
