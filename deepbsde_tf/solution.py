"""What a solver returns."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core import pillars, timeline
from deepbsde_tf.core.backend import Array, Model, Tensor, is_loaded, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.terminal import progress_bar
from deepbsde_tf.plots import summary as report
from deepbsde_tf.plots.frames import Fields, frame
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.store import probes, runs
from deepbsde_tf.training.samples import ControlledSample, Sample, sample_of
from deepbsde_tf.training.settings import SamplingKeywords

if TYPE_CHECKING:
    from deepbsde_tf.desk.contracts.contract import TermSheet
    from deepbsde_tf.desk.markets import Market
    from deepbsde_tf.desk.reports.risk_views import CashFlows, Exposure, Scenarios
    from deepbsde_tf.plots.figures import Figure


PathLike = str | os.PathLike[str]


class Solution(Result):
    """The estimates of a run, and its trained networks to ask about other times and states.

    The query methods take a time on the grid `times` and states [batch, state], or one state.
    Given a tensor of states, they return a tensor, at any time. So `value` and `z` can stand
    inside another problem's code.
    """

    def __init__(self, record: Record) -> None:
        vars(self).update(vars(record.result))
        self._record, plain = record, record.to_dict()
        vars(self).update({k: plain[k] and list(map(Fields, plain[k])) for k in pillars.NAMES})
        self.method: str = record.plan.method
        self.seed: int = record.plan.settings.seed
        self.seconds: float = record.seconds
        self.history: dict[str, list[float]] = record.history
        self.times: Array = record.times
        self._check_code = probes.unchanged_check(record.problem, record.plan.settings.dtype)

    def _unchanged(self) -> Record:
        """Return the run for work that calls its user's code again, unless that has changed."""
        self._check_code()
        return self._record

    def _ask(self, name: str, time: float, states: ArrayLike) -> Array:
        record = self._record if self._record.is_built else self._unchanged()
        if is_loaded() and tf.is_tensor(states) and cast(Tensor, states).shape.rank == 2:
            return cast(Array, record.as_tensor(name, time, states))
        return record.ask(name, time, states)

    def __deepcopy__(self, memo: object) -> Solution:
        return self  # A solution never changes, so an equation that holds one can share it.

    def __repr__(self) -> str:
        ends = ", ".join("None" if end is None else f"{end:.6g}" for end in self.interval)
        price, error = (
            np.array2string(np.asarray(x), precision=6) for x in (self.price, self.std_error)
        )
        name = report.wording_of(self._record.problem).value
        return f"Solution({self.method}, {name}={price}, std_error={error}, interval=({ends}))"

    def to_dict(self) -> Keys:
        """The results as plain Python values: what `--json` prints."""
        return self._record.to_dict()

    def z(self, time: float, states: ArrayLike) -> Array:
        """Z = sigma^T grad u: [batch, noise], or [batch, value, noise] if Y is a vector."""
        return self._ask("z", time, states)

    def hedge(self, time: float, states: ArrayLike) -> Array:
        """The shares of each asset that replicate the contract: [batch, asset]."""
        return self._ask("hedge", time, states)

    def value(self, time: float, states: ArrayLike) -> Array:
        """The network's value of a contract not yet exercised, in the money of `time`: [batch]."""
        return self._ask("value", time, states)

    def exercise(self, time: float, states: ArrayLike) -> Array:
        """Whether the policy uses a right, which in a game is the holder's: [batch] of bool."""
        return self._ask("exercise", time, states)

    def issuer_exercise(self, time: float, states: ArrayLike) -> Array:
        """In a game, whether the other side ends it, as the holder does not: [batch] of bool."""
        return self._ask("issuer_exercise", time, states)

    def control(self, time: float, states: ArrayLike) -> Array:
        """What the learned control of a `ControlProblem` does: [batch, control]."""
        return self._ask("control", time, states)

    def hessian(self, time: float, states: ArrayLike) -> Array:
        """The Hessian of a `SecondOrderEquation`'s u in x: [batch, state, state]."""
        return self._ask("hessian", time, states)

    def mean(self, time: float) -> Array:
        """The population's means m [k] of a `MeanFieldEquation`, at any time of its term."""
        means = self._record.weights.get("means")
        if means is None:
            raise InputError("mean: only a MeanFieldEquation has a population")
        if not (np.ndim(time) == 0 and -1e-9 <= time <= self.times[-1] * (1 + 1e-6)):
            raise InputError(f"time: must be one number from 0 to {self.times[-1]:g}")
        nodes = timeline.nodes(self.times, len(means))
        return np.array([np.interp(time, nodes, column) for column in means.T])

    def subnetwork(self, step: int) -> Model:
        """A copy of the subnetwork at `times[step]`, as a Keras model."""
        count = len(self.times) - 1 if self._record.method.has_networks else 0
        if not 0 <= step < count:
            raise InputError(f"step: this solution has {count} subnetworks (got {step})")
        return self._unchanged().scheme.subnetwork(step)

    @cached_property
    def subnetworks(self) -> Model:
        """The `tf.Module` of the trained Keras models, with a length and an index.

        Model i maps X_i to Z_i. Your own models are there as they are, without our scaling.
        """
        return self._unchanged().scheme.subnetworks() if self._record.method.has_networks else []

    def sample(self, paths: int, seed: int = 0) -> Sample | ControlledSample:
        """X, dW, Y and Z along so many fresh paths."""
        return sample_of(self._unchanged().scheme, paths, seed)

    def __getstate__(self) -> Keys:
        return {name: value for name, value in vars(self).items() if name != "subnetworks"}

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Store the run for `load`. Only a saved run is ever replaced, and only if asked."""
        runs.save(self._unchanged(), Path(folder), overwrite)

    def export(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write a TensorFlow SavedModel that needs nothing of this package."""
        from deepbsde_tf.store.export import export

        export(self._unchanged(), Path(folder), overwrite)

    def plot(self) -> Figure:
        """A matplotlib figure of how the run trained and what it learned."""
        from deepbsde_tf.plots.run import plot

        return plot(self._unchanged())

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each asset: the price, and that asset's Greeks."""
        low, high = self.interval
        data = {
            "price": self.price,
            "std_error": self.std_error,
            "interval_low": low,
            "interval_high": high,
        }
        for name, (values, errors) in report.greek_columns(self).items():
            data |= {name: values, f"{name}_std_error": errors}
        data |= {k: getattr(self, k) for k in ("rho", "theta") if getattr(self, k) is not None}
        count = max(np.size(column) for column in data.values())
        by_asset = count > 1 or self.delta is not None
        return frame(data, report.asset_labels(self._record, count) if by_asset else ["price"])

    def _repr_html_(self) -> str:
        return report.as_html(self._record)

    # The methods of a trade load the desk when they are called.

    def revalue(
        self,
        market: Market,
        option: TermSheet | None = None,
        *,
        progress: bool = True,
        **settings: Unpack[SamplingKeywords],
    ) -> Solution:
        """The same contract under new market data, from this run's weights.

        For a later day, pass the `option` or note as it stands then.
        """
        from deepbsde_tf.desk.risk.revaluation import revalue

        with progress_bar(progress) as bar:
            return Solution(revalue(self._unchanged(), market, option, dict(settings), bar))

    def scenarios(
        self, spot: ArrayLike = 0.0, volatility: ArrayLike = 0.0, *, progress: bool = True
    ) -> Scenarios:
        """The price for each relative shift of the spots, and each shift added to volatilities."""
        from deepbsde_tf.desk.reports.risk_views import Scenarios
        from deepbsde_tf.desk.risk.scenarios import scenarios

        with progress_bar(progress) as bar:
            return Scenarios(map(Fields, scenarios(self._unchanged(), spot, volatility, bar)))

    def cash_flows(self) -> CashFlows:
        """For each payment date: the chance of a payment, its mean, and the value of that today."""
        from deepbsde_tf.desk.reports.risk_views import CashFlows
        from deepbsde_tf.desk.risk.cash_flows import cash_flows

        return CashFlows(map(Fields, cash_flows(self._unchanged())))

    def exposure(
        self, quantile: float = 0.975, *, hazard_rate: float | None = None, recovery: float = 0.4
    ) -> Exposure:
        """Expected and potential exposure on each date; with a `hazard_rate`, CVA too."""
        from deepbsde_tf.desk.reports.risk_views import Exposure
        from deepbsde_tf.desk.risk.exposure import exposure

        return Exposure(exposure(self._unchanged(), quantile, hazard_rate, recovery))
