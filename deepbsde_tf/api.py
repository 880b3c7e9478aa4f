"""`price` and `solve`: from a problem to a `Solution`."""

import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from deepbsde_tf.engine.checkpoint import Checkpoint
from deepbsde_tf.engine.cluster import Cluster
from deepbsde_tf.engine.plan import make_plan
from deepbsde_tf.engine.run import Progress, Run, no_progress
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.equations import Equation
from deepbsde_tf.equations.problem import EulerProblem, Problem
from deepbsde_tf.errors import InputError
from deepbsde_tf.markets import Market
from deepbsde_tf.options import Option
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.solution import Solution
from deepbsde_tf.store.runs import RunFolder

PathLike = str | os.PathLike[str]


def price(
    market: Market,
    option: Option,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    strategy: Any = None,
    **settings: Any,
) -> Solution:
    """Price an option, by default with the bracket method.

    `settings` are the keys of a trade file's [solver]. With `out`, training is checkpointed in
    that folder and the finished run is saved there; `resume` goes on from what it holds, and
    `overwrite` replaces it. `strategy` is any `tf.distribute` strategy.
    """
    problem = OptionProblem(market, option)
    return Session(strategy).solve(
        problem, Settings(**settings), out=out, resume=resume, overwrite=overwrite
    )


def price_many(
    trades: Iterable[tuple[Market, Option]], *, strategy: Any = None, **settings: Any
) -> list[Solution]:
    """Price (market, option) pairs in order.

    A trade that differs from an earlier one only in spots and strike starts from its compiled
    code and its weights. That is several times faster, and its digits then depend on that trade.
    """
    session, stated = Session(strategy), Settings(**settings)
    problems = [OptionProblem(market, option) for market, option in trades]
    for problem in problems:
        make_plan(problem, stated)
    return [session.solve(problem, stated) for problem in problems]


def solve(
    equation: Equation,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    strategy: Any = None,
    **settings: Any,
) -> Solution:
    """Solve an FBSDE with `method` "backward" (the default) or "forward"; keywords as `price`."""
    if not isinstance(equation, Equation):
        raise InputError(f"equation: must be an instance of Equation (got {equation!r})")
    problem = EulerProblem(equation)
    return Session(strategy).solve(
        problem, Settings(**settings), out=out, resume=resume, overwrite=overwrite
    )


class Session:
    """Solves problems one after another, and keeps what a later one can use again."""

    def __init__(self, strategy: Any = None) -> None:
        self.strategy = strategy
        self._warm: dict[Any, Any] = {}

    @property
    def is_chief(self) -> bool:
        return self.strategy is None or bool(self.strategy.extended.should_checkpoint)

    def solve(
        self,
        problem: Problem,
        settings: Settings,
        *,
        out: PathLike | None = None,
        resume: bool = False,
        overwrite: bool = False,
        notes: Iterable[str] = (),
        progress: Progress = no_progress,
    ) -> Solution:
        started, plan = time.perf_counter(), make_plan(problem, settings)
        folder = None
        if out is not None:
            folder = RunFolder(Path(out), problem, settings)
            finished = folder.open(resume=resume, overwrite=overwrite, write=self.is_chief)
            if finished is not None:
                return finished
        elif resume:
            raise InputError("resume: needs out, the folder of the run to go on with")
        from deepbsde_tf.risk import valuation  # loads TensorFlow, now that the input is sound

        checkpoint = Checkpoint(folder.path if folder else None, resume=resume)
        run = Run(plan, Cluster(self.strategy), checkpoint, progress, started=started)
        # A saved run must be resumable by itself, so it never starts from a neighbour's weights.
        scheme, result = valuation.execute(problem, run, {} if folder else self._warm)
        result.warnings = [*notes, *problem.caveats(), *result.warnings]
        solution = Solution(
            **vars(result),
            seconds=time.perf_counter() - started,
            history=run.history,
            times=problem.grid(0)[:1] if scheme is None else scheme.times,
            _problem=problem,
            _plan=plan,
            _weights={} if scheme is None else scheme.weights(),
        )
        if folder is not None and self.is_chief:
            folder.finish(solution)
        return solution
