"""The problem that the bracket and least squares solve: when to stop a Markov state."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core import timeline
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_SUBSTEPS
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.recorded.values import lifted
from deepbsde_tf.equations.features import GAME
from deepbsde_tf.solvers.stopping.claim import Claim, Terms, column
from deepbsde_tf.solvers.stopping.dynamics import Dynamics
from deepbsde_tf.solvers.stopping.walk import Layout, Walk

RANKING, POOLED = "ranking", "pooled"
# Of a continuous barrier, before any refinement.
_OBSERVATIONS_A_YEAR, _OBSERVATIONS = 96, (48, 960)
_DISPERSAL, _LONGEST_DISPERSAL = 0.05, 0.25  # of the term, and years
_STEP_OVERHEAD, _INEXACT_STEP = 3, 4  # in noises of an exact step; and times the cost of one
_SUBNETWORKS = 12  # enough subnetworks to hedge a term that has substeps and few dates of its own
# The coarsest schedule of an American, as shares of the term; the others halve its periods. Near
# the exercise
# boundary the error is regular only if the first periods are short.
_COARSEST_DATES = np.union1d(np.arange(11), [1 / 16, 1 / 4, 1 / 2]) / 10
PERIODS = tuple((len(_COARSEST_DATES) - 1) * parts for parts in (1, 2, 4))


class Policy(NamedTuple):
    """Who decides, on the grid `times`."""

    times: Array
    # (states [time, path, state], a margin to wait) -> where a right is used [time, path, right].
    # In a game the last axis is the holder's right and the issuer's, of which one at most is used.
    stops: Callable[[Array, float], Array]
    exercises_today: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class StoppingProblem(Problem):
    """A state that moves by its `dynamics`, and a `claim` on it with rights to stop.

    An equation with an obstacle is one, and so is any trade.

    Attributes:
        feature_choices: How the networks see many states: by a `RANKING`, or `POOLED`.
        for_american: Whether this is a schedule of an extrapolation. Its value is that of waiting.
    """

    feature_choices: dict[str, Array] = field(default_factory=dict)
    for_american: bool = False

    @property
    @abstractmethod
    def dynamics(self) -> Dynamics: ...

    @property
    @abstractmethod
    def claim(self) -> Claim: ...

    @property
    @abstractmethod
    def convexity(self) -> str | None:
        """Whether the driver is "convex" or "concave" in (y, z), if that is known."""

    @abstractmethod
    def american_dates(self, shares: Array) -> Array:
        """Return the times at these `shares` of the term of exercise, and any fixed ones."""

    @property
    def own_code(self) -> bool:
        """Whether its hooks run a user's code, which only TensorFlow can do."""
        return True

    @property
    def fits_kernel(self) -> bool:
        """Whether compiled code outside TensorFlow can make its paths."""
        return self.linear and not self.own_code

    @property
    def is_summarised(self) -> bool:
        """Whether the claim's `moneyness` and memory are Markov, so that networks need no more."""
        return False

    def schedules(self) -> list[Problem]:
        if not self.is_american:
            return [self]
        places = np.linspace(0, 1, len(_COARSEST_DATES))
        shares = (np.interp(np.linspace(0, 1, n + 1), places, _COARSEST_DATES) for n in PERIODS)
        return [self.on_dates(self.american_dates(each)) for each in shares]

    @cached_property
    def x0(self) -> Array:
        """The state of the dynamics, and then the claim's memory."""
        return np.append(np.asarray(self.dynamics.x0, float), np.asarray(self.claim.memory, float))

    @property
    def size(self) -> int:
        """The size of the dynamics' state."""
        return int(np.size(self.dynamics.x0))

    @property
    def assets(self) -> int:
        return self.dynamics.asset_count()

    @property
    def noise_dim(self) -> int:
        loadings = self.dynamics.loadings()
        return self.size if loadings is None else int(loadings.shape[1])

    @property
    def random_dim(self) -> int:
        """How many normal numbers one substep takes: those of W, and those of jumps."""
        return self.noise_dim + self.dynamics.jump_noise()

    @property
    def never_negative(self) -> bool:
        return bool(self.claim.never_negative)

    @property
    def rights(self) -> int:
        return max(min(int(self.claim.rights), len(self.dates)), 1)

    @property
    def rights_beyond_one(self) -> str | None:
        if self.has_choice and self.claim.issuer_decides:
            return "an issuer's call"
        return "several rights" if self.has_choice and self.rights > 1 else None

    @property
    def features(self) -> frozenset[str]:
        return frozenset({GAME} if self.claim.is_game else ())

    @property
    def is_path_dependent(self) -> bool:
        return len(self.observed) > 0

    @property
    def has_clauses(self) -> bool:
        has_events = len(self.dynamics.event_times()) > 0
        return self.is_path_dependent or has_events or self.claim.issuer_decides

    @property
    def walk(self) -> Walk:
        runaway = self.dynamics.runaway_price(self.maturity)
        runaway = None if runaway is None else float(runaway)
        return Walk(self.dynamics, self.claim, self.size, self.assets, runaway)

    def with_feature_choices(self, weights: dict[str, Array]) -> Self:
        """With the choices that stand among a run's `weights`."""
        choices = {name: weights[name] for name in (RANKING, POOLED) if name in weights}
        return dataclasses.replace(self, feature_choices=choices)

    @property
    def maturity(self) -> float:
        return float(self.claim.maturity)

    @cached_property
    def dates(self) -> Array:
        """Of exercise."""
        return timeline.merged([], self.claim.exercise_dates)

    @cached_property
    def observed(self) -> Array:
        """The dates on which the claim observes the prices."""
        return timeline.merged([], [*self.claim.payment_dates, *self.claim.watch_dates])

    @cached_property
    def key_dates(self) -> Array:
        """Of decision or payment."""
        return timeline.merged([self.maturity], [*self.dates, *self.claim.payment_dates])

    @cached_property
    def fixed_times(self) -> Array:
        """The times that every grid holds."""
        return timeline.merged(self.dynamics.fixed_times(self.key_dates), [0.0])

    @property
    def observed_today(self) -> bool:
        return bool(len(self.observed) and self.observed[0] <= timeline.SAME_TIME)

    @property
    def has_choice(self) -> bool:
        """Whether someone decides anything before maturity."""
        return bool(np.any(self.dates < self.maturity - timeline.SAME_TIME))

    @property
    def has_later_choice(self) -> bool:
        """The same, after today."""
        inside = (self.dates > timeline.SAME_TIME) & (
            self.dates < self.maturity - timeline.SAME_TIME
        )
        return bool(inside.any())

    @property
    def dispersal_time(self) -> float:
        """Of the step that takes a training path's start away from x0."""
        return min(_DISPERSAL * self.maturity, _LONGEST_DISPERSAL)

    def terms_on(self, times: Array) -> dict[str, Array]:
        claim = self.claim
        observed = timeline.among(times, self.observed) | (
            claim.monitors_continuously & (times > 0)
        )
        terms = {"time": times, "observed": observed, **claim.terms(times)}
        if (delays := claim.payment_delays(times)) is not None:
            spreads = [claim.spread_integral(each) for each in (times, times + delays)]
            early, late = (0.0 if each is None else each for each in spreads)
            terms |= {"delay": delays, "delay credit": np.exp(early - late)}
        return {k: np.broadcast_to(np.asarray(v, float), times.shape) for k, v in terms.items()}

    def clock_on(self, times: Array, fine: Array) -> dict[str, Array]:
        """Of each substep: `timeline.clock`, with the issuer's spread if there is one."""
        clock = timeline.clock(times, fine)
        if self.dynamics.jump_noise():  # Theta moves h, and leaves the jumps as they were drawn.
            clock["drawn h"] = clock["h"]
        if (spread := self.claim.spread_integral(fine)) is not None:
            clock["spread"] = np.diff(spread) / clock["h"]
        return clock

    def default_steps(self) -> int:
        """How many subnetworks serve the substeps of the model and of the claim."""
        return min(max(self.default_model_steps(), len(self.observed)), _SUBNETWORKS)

    def default_model_steps(self) -> int:
        steps = self.dynamics.default_steps(self.maturity)
        if self.claim.monitors_continuously:
            return max(steps, int(np.clip(_OBSERVATIONS_A_YEAR * self.maturity, *_OBSERVATIONS)))
        return steps

    @property
    def is_stepped_exactly(self) -> bool:
        return self.dynamics.exact and not self.claim.monitors_continuously

    def path_cost(self, substeps: int) -> float:
        """Return the work of one path. The unit is one noise of an exact step, or a nanosecond."""
        step = self.random_dim + _STEP_OVERHEAD
        return float((substeps + 1) * step * (1 if self.is_stepped_exactly else _INEXACT_STEP))

    def grid(self, steps: int) -> Array:
        return timeline.with_steps(self.fixed_times, steps)

    def exercisable(self, times: Array) -> Array:
        return timeline.among(times, self.dates)

    def obliged(self, times: Array) -> Array:
        """[time, right]: whether a right must be used, as no date could be spared for it later."""
        owed = np.arange(1, self.rights + 1) - (self.rights - self.claim.min_rights)
        dates_left = len(self.dates) - np.searchsorted(self.dates, times - timeline.SAME_TIME)
        return np.asarray(self.exercisable(times)[:, None] & (owed >= dates_left[:, None]))

    def with_substeps(self, times: Array, model_steps: int) -> Array:
        events = np.append(self.observed, self.dynamics.event_times())
        model_steps = max(model_steps, self.dynamics.fewest_steps(self.maturity))
        needed = max(model_steps, len(timeline.merged([], events[events > 0])))
        if needed > MAX_SUBSTEPS:
            raise InputError(
                f"steps: the problem needs {needed} substeps, above the limit of "
                f"{MAX_SUBSTEPS}; use fewer substeps or monitor fewer dates"
            )
        return timeline.with_substeps(times, events, model_steps)

    def _traced_fields(self, times: Array, fine: Array) -> Keys:
        """Return the fields of a `TracedStopping`, with arrays for its tensors."""
        lengths, left = np.diff(times), self.maturity - times[:-1]
        # From each grid time to the next, and to maturity; at maturity, as just before.
        horizons = {"period": np.append(lengths, lengths[-1]), "left": np.append(left, left[-1])}
        loadings, traits, units = (
            self.dynamics.loadings(),
            self.dynamics.traits(),
            self.claim.units(),
        )
        return {
            "x0": self.x0,
            "starts": times[:-1],
            "lengths": lengths,
            "exercisable": self.exercisable(times),
            "draws": len(fine) - 1,
            "state_dim": len(self.x0),
            "noise_dim": self.noise_dim,
            "extra_noise": self.dynamics.jump_noise(),
            "linear": self.linear,
            "never_negative": self.never_negative,
            "concave": self.convexity == "concave",
            "walk": self.walk,
            "rights": self.rights,
            "obliged": self.obliged(times),
            "observed_today": self.observed_today,
            "dispersal_time": self.dispersal_time,
            "layout": Layout(len(lengths), timeline.periods_of(times, fine)),
            "clock": self.clock_on(times, fine),
            "step_terms": self.terms_on(fine[1:]),
            "grid_terms": self.terms_on(times) | horizons,
            "inverse_loadings": None if loadings is None else np.linalg.pinv(loadings, rcond=1e-6),
            "summarised": self.is_summarised,
            "pooled": POOLED in self.feature_choices,
            "pairs_differ": _pairs_differ(loadings),
            "traits": None if traits is None else np.asarray(traits, float),
            "units": None if units is None else np.asarray(units, float),
            "learned_ranking": self.feature_choices.get(RANKING),
        }

    def _at(self, time: float, states: Array, dtype: str) -> tuple[Terms, Tensor]:
        """A date's terms, and states [row, state]. Only a user's code needs them as tensors."""
        terms = {name: values[0] for name, values in self.terms_on(np.array([time])).items()}
        if not self.own_code:
            return terms, lifted(states, 2)
        return {k: tf.constant(v, dtype) for k, v in terms.items()}, tf.constant(states, dtype)

    def amounts(self, hook: str, time: float, states: Array) -> Array:
        """One of the claim's amounts, [row]; or for "until_paid", that factor."""
        date, x = self._at(time, states, states.dtype.name)
        if hook == "until_paid":
            return as_rows(column(hook, self.walk.until_paid(date, x), x), states)
        return as_rows(self.walk.amount(hook, date, x), states)

    def is_called_today(self, dtype: str, price: float) -> bool:
        """Tell whether it is the issuer of a game who has ended it today, at this price."""
        return self.claim.is_game and price > self.today(dtype)[0][0] + 1e-6 * abs(price)

    def today(
        self, dtype: str, states: Array | None = None, called: bool = False
    ) -> tuple[Array, Array, Array]:
        """For states [row, state], x0 by default: the amount if the claim were exercised, `called`
        or redeemed at once, its gradient [row, asset], and whether it has ended by itself.
        """
        states = self.x0[None] if states is None else states
        date, x = self._at(0.0, states, dtype)

        def amount(x: Tensor) -> Tensor:
            state = self.walk.observe(date, x)[0]
            if self.maturity == 0:
                obliged = self.obliged(np.zeros(1))[0]
                return self.walk.final_amounts(date, state, len(self.dates) > 0, obliged)[:, -1]
            return self.walk.amount("call_value" if called else "exercise_value", date, state)

        ends = self.walk.observe(date, x)[1].ends
        ended = np.zeros(len(states), bool) if ends is None else as_rows(ends, states) > 0
        slope = as_rows(ops.gradient(amount, x), states)[:, : self.assets]
        return as_rows(amount(x), states), slope, ended


def as_rows(found: Tensor, states: Array) -> Array:
    """Return an amount as numbers, with a row for each of the states."""
    numbers = found.numpy()
    return np.broadcast_to(numbers, (len(states), *numbers.shape[1:])).astype(float)


def _pairs_differ(loadings: Array | None) -> bool:
    if loadings is None or len(loadings) < 3:
        return False
    matrix = loadings @ loadings.T
    return bool(np.ptp(matrix[np.triu_indices(len(matrix), 1)]) > 1e-6)
