"""What a method must say for itself."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_MATURITY, MAX_STEPS
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import P, Problem
from deepbsde_tf.core.reuse.pool import Cache
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import stable_steps
from deepbsde_tf.training.memory import check_memory
from deepbsde_tf.training.plan import Plan, Route
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Scheme
from deepbsde_tf.training.settings import Settings

FEW_STATES = 16  # up to here, finer grids and larger batches cost little
COARSER = 4  # a coarser grid, to start on or to compare with, has so many times fewer steps
USUAL_CHUNKS = 1100  # of paths, in a default evaluation of a policy
_TIME_LIMIT_WITH_TOLERANCE = 600.0
_MOST_STEPS = 1000  # A stiff equation gets no more than these unasked.


class Start(NamedTuple):
    """What an earlier run of the same contract hands on to a revaluation."""

    weights: dict[str, Array]
    times: Array  # its grid, counted from the new today
    width: float  # of its interval; infinite for a brief training and the stated paths
    price: float
    bias: tuple[float, float] | None = None  # of its time steps, with the standard error
    is_scenario: bool = False  # of that very model, so that the bias needs no check


class Method(ABC, Generic[P]):
    """A recursion with its defaults, refusals and warnings. Nothing here loads TensorFlow."""

    name: ClassVar[str]
    scheme: ClassVar[type[Scheme]]
    has_networks: ClassVar[bool] = True
    has_grid: ClassVar[bool] = True
    takes: ClassVar[frozenset[str]] = frozenset()  # those of a problem's `features`
    gives_values: ClassVar[bool] = False  # at any state, and not only today
    is_open: ClassVar[bool] = False  # it takes the settings of `Settings.research`
    covers_region: ClassVar[bool] = False  # it trains on paths from all over an equation's region
    shows_own_values: ClassVar[bool] = False  # `value` at x0 is the networks', and not the price
    gives_greeks: ClassVar[bool] = True
    takes_tolerance: ClassVar[bool] = False
    steps_the_driver: ClassVar[bool] = True  # Y takes explicit steps, which a stiff f limits

    @property
    def title(self) -> str:
        """What messages call the method."""
        return self.name

    @abstractmethod
    def check(self, problem: Problem, settings: Settings) -> None:
        """Raise `InputError`, with the reason, if the method cannot soundly do what is asked."""

    @abstractmethod
    def default_steps(self, problem: P) -> int: ...

    @abstractmethod
    def defaults(self, problem: P, settings: Settings, steps: int) -> Keys:
        """`iterations`, `batch_size`, `hidden`, `learning_rate`, and any other field of a plan."""

    @abstractmethod
    def solve(self, problem: P, run: Run, start: Start | None = None) -> tuple[Scheme, Result]:
        """Train, and estimate on fresh paths."""

    def scheme_for(self, problem: P) -> type[Scheme]:
        """Return the class of scheme that solves this problem."""
        return self.scheme

    def conclude(self, scheme: Scheme, result: Result) -> None:
        """Amend a trade's result, once its Greeks and its discretisation bias are known."""

    def without_paths(self, problem: P, run: Run) -> Result:
        """The whole result, on the route that needs neither paths nor TensorFlow."""
        raise NotImplementedError

    def payments(self, problem: P, result: Result) -> tuple[Array, Array] | None:
        """Likewise: dates, and [3, date] with a payment's chance, mean amount and value today."""
        return None

    def restated(self, problem: Problem, dtype: str) -> Problem:
        """The problem in the form that the method solves."""
        return problem

    def grid(self, problem: P, settings: Settings) -> Array:
        if isinstance(settings.steps, tuple):
            return problem.grid_through(np.array(settings.steps))
        if settings.steps:
            return problem.grid(settings.steps)
        stable = stable_steps(problem, settings.dtype, self.steps_the_driver)
        usual = self.default_steps(problem)
        return problem.grid(stable if usual < stable <= _MOST_STEPS else usual)

    def train(self, problem: P, run: Run) -> Scheme:
        """The networks alone, for a price that did without them."""
        raise NotImplementedError

    def default_model_steps(self, problem: P) -> int:
        return problem.default_model_steps()

    def route(self, problem: P, settings: Settings) -> Route:
        return Route.WALK

    def euler(self, problem: Problem, settings: Settings) -> bool:
        """The default of `stepping`."""
        return False

    def rebuild(
        self,
        problem: P,
        times: Array,
        plan: Plan,
        weights: dict[str, Array],
        cache: Cache | None = None,
    ) -> Scheme:
        """A trained scheme from its stored weights."""
        grid = problem.on_grid(
            times, plan.model_steps, plan.settings.dtype, plan.architecture.uses_kernel_paths
        )
        scheme = self.scheme_for(problem).of(grid, plan, cache)
        scheme.restore(weights)
        return scheme

    def plan(self, problem: P, settings: Settings) -> Plan:
        """Fill in the defaults, which depend on sizes alone, or refuse."""
        if settings.tolerance and not (self.takes_tolerance or isinstance(problem, ResolvedSde)):
            raise InputError(
                f"tolerance: for a trade, only bracket has an interval to narrow, not {self.name}"
            )
        for name in () if self.is_open else settings.research():
            raise InputError(f"{name}: is a setting of backward and forward, not of {self.name}")
        if problem.maturity > MAX_MATURITY:
            raise InputError(
                f"maturity: {problem.maturity:g} is above the limit of {MAX_MATURITY:g}; measure "
                "time in larger units"
            )
        times = self.grid(problem, settings)
        steps = len(times) - 1
        if steps > MAX_STEPS:
            raise InputError(f"steps: the trade needs {steps}, above the limit of {MAX_STEPS}")
        if settings.substeps:
            model_steps = settings.substeps * steps
        else:
            model_steps = 0 if settings.steps else self.default_model_steps(problem)
        fields = self.defaults(problem, settings, steps)
        stated = {name: value for name, value in settings if name in fields and value is not None}
        stated.pop("network", None)  # the plan has its name
        plan = Plan(
            settings=settings,
            method=self.name,
            steps=steps,
            model_steps=model_steps,
            time_limit=settings.time_limit
            or (_TIME_LIMIT_WITH_TOLERANCE if settings.tolerance else np.inf),
            euler=settings.stepping == "euler"
            if settings.stepping
            else self.euler(problem, settings),
            route=self.route(problem, settings),
            **fields | stated,
        )
        check_memory(plan, len(problem.x0), problem.draws_on(times, model_steps))
        return plan
