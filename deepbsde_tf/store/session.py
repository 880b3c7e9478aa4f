"""Where a problem, its method, its run folder and the other workers meet."""

import contextlib
import json
import time
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from deepbsde_tf.core.backend import Strategy
from deepbsde_tf.core.errors import FileAccessError, InputError, NotSavedError
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.terminal import Progress, no_progress
from deepbsde_tf.solvers.pipeline import value
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.registry import make_plan
from deepbsde_tf.store.runs import RunFolder, request
from deepbsde_tf.training.checkpoint import Checkpoint
from deepbsde_tf.training.cluster import Cluster, strategy_in_force
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.settings import Settings


class Session:
    """Solves problems one after another, alone or as one of a strategy's workers."""

    def __init__(self, strategy: Strategy = None) -> None:
        self.strategy = strategy_in_force(strategy)

    @property
    def is_chief(self) -> bool:
        return self.cluster.is_chief

    @cached_property
    def cluster(self) -> Cluster:
        return Cluster(self.strategy)

    def withdraw(self) -> None:
        """Tell the other workers that this one will not take part in the next problem."""
        if self.strategy is not None:
            self.cluster.all_say("refused")

    def solve(
        self,
        problem: Problem,
        settings: Settings,
        *,
        out: Path | None = None,
        resume: bool = False,
        overwrite: bool = False,
        notes: Iterable[str] = (),
        progress: Progress = no_progress,
    ) -> Record:
        """Solve one problem. If its run cannot be saved, the `NotSavedError` holds the record."""
        started, folder, finished = time.perf_counter(), None, None
        with contextlib.ExitStack() as stack:
            try:
                problem.refuse_doubts()
                plan = make_plan(problem, settings, self.strategy is not None)
                if out is not None:
                    folder = RunFolder(out, problem, plan)
                    stack.callback(folder.close)
                    finished = folder.open(resume=resume, overwrite=overwrite, write=self.is_chief)
                elif resume:
                    raise InputError("resume: needs out, the folder of the run to go on with")
                checkpoint = Checkpoint(out, resume=folder is not None and folder.resumes)
            except InputError:
                self.withdraw()
                raise
            self._agree(problem, settings, "finished" if finished else checkpoint.fingerprint())
            if finished is not None:
                return finished
            record = value(problem, Run(plan, self.cluster, checkpoint, progress, started=started))
            record.result.warnings[:0] = [*notes, *(folder.notes if folder else ())]
            if folder is not None and self.is_chief:
                try:
                    folder.finish(record)
                except FileAccessError as error:
                    raise NotSavedError(f"{error}; the run was not saved", record) from None
            return record

    def _agree(self, problem: Problem, settings: Settings, stage: str) -> None:
        """Workers add up each other's numbers, so they must be at one point of one request."""
        if self.strategy is None:
            return
        text = json.dumps([request(problem, settings, digits=4), stage], sort_keys=True)
        if not self.cluster.all_say(text):
            raise InputError(
                "distributed: the workers do not agree. Another refused this trade (see its "
                "error), or has another trade, other settings or another checkpoint; give all the "
                "same files and flags, and an --out folder that all can read"
            )
