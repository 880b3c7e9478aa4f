"""A convergence study: one problem on several grids, with several seeds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from deepbsde_tf.core.backend import Array, keras
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_STUDY_GRIDS, MAX_STUDY_SEEDS
from deepbsde_tf.core.parameters import Keys, Listed, Parameters, Plain, Real, Whole
from deepbsde_tf.plots.figures import BLUE, GREY, Axes, Figure, figure_of
from deepbsde_tf.plots.frames import frame
from deepbsde_tf.solution import Solution
from deepbsde_tf.training.optimizers import unused_copy
from deepbsde_tf.training.settings import Settings

_CLEAR = 2  # standard errors, by which an error must stand out for its size to count
_ORDERS = np.arange(-3995, 8000, 10) / 1000  # Those that are tried; 0 is not among them.


class Design(Parameters):
    seeds: Annotated[tuple[Whole, ...], Field(min_length=1, max_length=MAX_STUDY_SEEDS), Listed]
    steps: Annotated[tuple[Any, ...], Field(min_length=1, max_length=MAX_STUDY_GRIDS), Listed]
    reference: Annotated[tuple[Real, ...], Listed] | None


def designed(seeds: Any, steps: Any, reference: Any, settings: Keys) -> list[list[Settings]]:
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
        from deepbsde_tf.training.subnetworks import seeded  # loads TensorFlow

        with seeded(settings.seed):
            return settings.replace(network=keras.models.clone_model(settings.network))
    return settings


def _noise(run: Solution) -> Array:
    """Return a run's standard error [value] as an estimate of its own grid's price."""
    return np.ravel(run.std_error if run.error_on_grid is None else run.error_on_grid)


@dataclass(frozen=True)
class Study:
    """`solutions` [grid][seed], and what they say together."""

    solutions: list[list[Solution]]
    reference: ArrayLike | None  # One number for each component of Y.

    def rows(self) -> list[Plain]:
        """One for each grid, and for each `component` of a vector Y.

        `std_error` is the noise of the mean over the seeds. It leaves out the bias of the steps.
        """
        count = np.size(self.solutions[0][0].price)
        return [
            ({"component": place + 1} if count > 1 else {}) | self._row(runs, place)
            for place in range(count)
            for runs in self.solutions
        ]

    def _row(self, runs: list[Solution], place: int) -> Plain:
        prices = np.array([np.ravel(run.price)[place] for run in runs], float)
        spread = float(prices.std(ddof=1)) if len(runs) > 1 else None
        sampling = float(np.mean([_noise(run)[place] ** 2 for run in runs])) ** 0.5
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
            misses = prices - np.ravel(self.reference)[place]
            row |= {"error": float(misses.mean()), "rmse": float(np.mean(misses**2)) ** 0.5}
        return row

    def _by_grid(self) -> tuple[Array, Array, Array]:
        """Return h [grid] from coarse to fine, and the prices and their noise [grid, value]."""
        h, prices, noise = (
            np.reshape([row[name] for row in self.rows()], (-1, len(self.solutions))).T
            for name in ("h", "price", "std_error")
        )
        order = np.argsort(-h[:, 0], kind="stable")
        return h[order, 0], prices[order], noise[order]

    def _errors(self) -> tuple[Array, ...]:
        """h, the errors and their standard errors; with no reference, changes to the next grid."""
        h, prices, noise = self._by_grid()
        if self.reference is not None:
            errors = prices - self.reference
        else:
            h, errors, noise = h[:-1], np.diff(prices, axis=0), np.hypot(noise[1:], noise[:-1])
        return h, np.linalg.norm(errors, axis=1), np.linalg.norm(noise, axis=1)

    @property
    def order(self) -> float | None:
        """p in error = C h^p, by least squares in logarithms; None with fewer than two errors.

        With no reference, the change from h to the next grid's k is C (h^p - k^p).
        """
        h, errors, _ = self._errors()
        following = self._by_grid()[0][1:] if self.reference is None else 0 * h
        used = (errors > 0) & (h > following)
        if len(np.unique(h[used])) < 2:
            return None
        if self.reference is not None:
            return float(np.polyfit(np.log(h[used]), np.log(errors[used]), 1)[0])
        changes = np.abs(h[used] ** _ORDERS[:, None] - following[used] ** _ORDERS[:, None])
        return float(_ORDERS[np.log(errors[used] / changes).var(axis=1).argmin()])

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
        for runs in self.solutions:
            steps, prices = [len(run.times) - 1 for run in runs], [run.price for run in runs]
            axes.plot(steps, prices, "o", color=BLUE, alpha=0.6)
        for value in () if self.reference is None else np.ravel(self.reference):
            axes.axhline(value, color=GREY, linestyle="--")
        axes.set(title="Y_0, by seed", xlabel="steps", xscale="log")

    def _draw_errors(self, axes: Axes) -> None:
        h, errors, noise = self._errors()
        axes.errorbar(h, errors, noise, fmt="o-", color=BLUE)
        what = "Change to the next grid" if self.reference is None else "Error"
        axes.set(title=f"{what}: order {self.order:.2f}", xlabel="h", xscale="log", yscale="log")
