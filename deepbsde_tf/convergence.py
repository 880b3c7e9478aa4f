"""A convergence study: one problem on several grids, with several seeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from deepbsde_tf._backend import keras
from deepbsde_tf.engine.optimizers import unused_copy
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_STUDY_GRIDS, MAX_STUDY_SEEDS
from deepbsde_tf.outputs.figures import BLUE, GREY, Axes, Figure, figure_of
from deepbsde_tf.outputs.risk_views import frame
from deepbsde_tf.schema.parameters import Keys, Listed, Parameters, Plain, Real, Whole
from deepbsde_tf.solution import Solution

_CLEAR = 2  # standard errors, by which an error must stand out for its size to count


class Design(Parameters):
    seeds: Annotated[tuple[Whole, ...], Field(min_length=1, max_length=MAX_STUDY_SEEDS), Listed]
    steps: Annotated[tuple[Any, ...], Field(min_length=1, max_length=MAX_STUDY_GRIDS), Listed]
    reference: Real | None


def designed(
    seeds: Any, steps: Any, reference: float | None, settings: Keys
) -> list[list[Settings]]:
    """For each grid, the settings of each seed."""
    if "seed" in settings:
        raise InputError("seed: a study takes seeds, as a number of them or a list")
    if isinstance(seeds, int) and not 0 < seeds <= MAX_STUDY_SEEDS:
        raise InputError(f"seeds: must be 1 to {MAX_STUDY_SEEDS} (got {seeds})")
    design = Design(
        seeds=tuple(range(seeds)) if isinstance(seeds, int) else seeds,
        steps=(None,) if steps is None else steps,
        reference=reference,
    )
    return [
        [Settings(**settings, steps=n, seed=seed) for seed in design.seeds] for n in design.steps
    ]


def afresh(settings: Settings) -> Settings:
    """Copy a shared model and an optimizer, so that no run goes on from where another ended."""
    if (optimizer := settings.optimizer) is not None:
        settings = settings.replace(optimizer=unused_copy(optimizer))
    if not isinstance(settings.network, str | None) and isinstance(settings.network, keras.Model):
        from deepbsde_tf.networks.own_models import seeded  # loads TensorFlow

        with seeded(settings.seed):
            return settings.replace(network=keras.models.clone_model(settings.network))
    return settings


@dataclass(frozen=True)
class Study:
    """`solutions` [grid][seed], and what they say together."""

    solutions: list[list[Solution]]
    reference: float | None

    def rows(self) -> list[Plain]:
        """One for each grid. `std_error` is that of the mean over the seeds."""
        found = []
        for runs in self.solutions:
            prices, errors = (
                np.array([np.ravel(getattr(run, name))[0] for run in runs], float)
                for name in ("price", "std_error")
            )
            spread = float(prices.std(ddof=1)) if len(runs) > 1 else None
            sampling = float(np.mean(errors**2)) ** 0.5
            row = {
                "steps": len(runs[0].times) - 1,
                "h": float(np.diff(runs[0].times).max(initial=0)),
                "price": float(prices.mean()),
                "std_error": max(spread or 0.0, sampling) / len(runs) ** 0.5,
                "spread": spread,
                "variance": float(np.mean([run.variance for run in runs])),
                "seconds": float(np.mean([run.seconds for run in runs])),
            }
            if self.reference is not None:
                row["error"] = float(prices.mean()) - self.reference
                row["rmse"] = float(np.mean((prices - self.reference) ** 2)) ** 0.5
            found.append(row)
        return found

    def _errors(self) -> tuple[np.ndarray, ...]:
        """h, the errors and their standard errors; with no reference, changes to the next grid."""
        rows = sorted(self.rows(), key=lambda row: -row["h"])
        h, prices, errors = (
            np.array([row[k] for row in rows]) for k in ("h", "price", "std_error")
        )
        if self.reference is not None:
            return h, np.abs(prices - self.reference), errors
        return h[:-1], np.abs(np.diff(prices)), np.hypot(errors[1:], errors[:-1])

    @property
    def order(self) -> float | None:
        """p in error = C h^p, by least squares in logarithms; None with fewer than two errors."""
        h, errors, _ = self._errors()
        if len(np.unique(h[errors > 0])) < 2:
            return None
        return float(np.polyfit(np.log(h[errors > 0]), np.log(errors[errors > 0]), 1)[0])

    @property
    def warnings(self) -> list[str]:
        _, errors, noise = self._errors()
        if self.order is None or np.all(errors > _CLEAR * noise):
            return []
        return [
            "On some grid the error is within its noise, so the order says little; raise seeds."
        ]

    def to_frame(self) -> Any:
        """A pandas DataFrame of the `rows`."""
        return frame(self.rows())

    def __repr__(self) -> str:
        rows = self.rows()
        lines = ["".join(f"{name:>12}" for name in rows[0])]
        lines += [
            "".join(f"{'' if v is None else f'{v:.6g}':>12}" for v in r.values()) for r in rows
        ]
        order = [] if self.order is None else [f"order in h: {self.order:.2f}"]
        return "\n".join([*lines, *order, *self.warnings])

    def plot(self) -> Figure:
        """Each run's price, and the errors against h."""
        panels: list[Callable[[Axes], None]] = [self._draw_prices]
        return figure_of(panels + [self._draw_errors] * (self.order is not None), "Convergence")

    def _draw_prices(self, axes: Axes) -> None:
        for row, runs in zip(self.rows(), self.solutions, strict=True):
            prices: Sequence[float] = [np.ravel(run.price)[0] for run in runs]
            axes.plot([row["steps"]] * len(runs), prices, "o", color=BLUE, alpha=0.6)
        if self.reference is not None:
            axes.axhline(self.reference, color=GREY, linestyle="--")
        axes.set(title="Y_0, by seed", xlabel="steps", xscale="log")

    def _draw_errors(self, axes: Axes) -> None:
        h, errors, noise = self._errors()
        axes.errorbar(h, errors, noise, fmt="o-", color=BLUE)
        what = "Change to the next grid" if self.reference is None else "Error"
        axes.set(title=f"{what}: order {self.order:.2f}", xlabel="h", xscale="log", yscale="log")
