"""The runs of a study, and what they say together."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np

from deepbsde_tf.bench import figures
from deepbsde_tf.bench.convergence import Convergence
from deepbsde_tf.bench.design import Cell, designed
from deepbsde_tf.bench.latex import as_latex
from deepbsde_tf.bench.running import run_all
from deepbsde_tf.core.backend import Array, working
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.executors import Workers
from deepbsde_tf.core.parameters import Keys, Listed, Parameters, Plain, Real
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.terminal import printable, progress_bar
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.plots.figures import Figure, image_format, save
from deepbsde_tf.plots.frames import frame
from deepbsde_tf.solution import PathLike, Solution
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.true_errors import true_y0

_PRINTED = ["method", "component", "steps", "price", "std_error", "y0", "y0_error", "y_error"]
_PRINTED += ["z_error", "seconds"]


class _Reference(Parameters):
    reference: Annotated[tuple[Real, ...], Listed] | None


class Study:
    """A table, a figure and the order in the step, from all the runs of a study.

    Attributes:
        solutions: [grid][seed], or with `methods` [label][grid][seed]. A run that failed is None.
        reference: The true Y_0 [value], as stated or from the equation's `exact`; or None.
    """

    def __init__(
        self,
        cells: list[Cell],
        found: list[list[Record | str]],
        reference: Array | None,
        components: int,
    ) -> None:
        self._cells, self.reference, self._components = cells, reference, components
        self._compares = bool(cells[0].label)
        self._failures = [[each for each in runs if isinstance(each, str)] for runs in found]
        solutions = [[None if isinstance(r, str) else Solution(r) for r in runs] for runs in found]
        self._runs = [[run for run in runs if run is not None] for runs in solutions]
        by_label: dict[str, list[list[Solution | None]]] = {}
        for cell, runs in zip(cells, solutions, strict=True):
            by_label.setdefault(cell.label, []).append(runs)
        self.solutions: Any = by_label if self._compares else by_label[""]

    @classmethod
    def carried_out(
        cls,
        problem: Problem,
        design: tuple[Any, Any, Any],
        settings: Keys,
        reference: Any,
        out: PathLike | None,
        overwrite: bool,
        workers: Workers | None,
        progress: bool,
    ) -> "Study":
        """Make the runs of the `design`, which is the methods, the seeds and the steps."""
        stated = _Reference(reference=reference).reference
        cells = designed(problem, *design, settings)
        dtype, count = cells[0].plans[0].settings.dtype, 1
        truth = None if stated is None else np.array(stated)
        if isinstance(problem, ResolvedSde):
            with working():
                count = problem.on_one_step(dtype).value_dim
                truth = true_y0(problem, dtype, []) if truth is None else truth
        if truth is not None and len(truth) != count:
            raise InputError(
                f"reference: must have one number for each of Y's {count} component(s)"
            )
        with progress_bar(progress) as bar:
            folder = None if out is None else Path(out)
            return cls(
                cells, run_all(problem, cells, folder, overwrite, workers, bar), truth, count
            )

    def rows(self) -> list[Plain]:
        """One for each method, `component` of Y and grid, of means over the seeds.

        `y0` is the scheme's own, and `price` our estimate from fresh paths. `std_error` is the
        noise
        of that one's mean, without the bias of the steps. A `_std` is a deviation over the seeds.
        """
        return [row for rows in self._rows_by_method().values() for row in rows]

    def _rows_by_method(self) -> dict[str, list[Plain]]:
        found: dict[str, list[Plain]] = {}
        for place in range(self._components):
            for given in zip(self._cells, self._runs, self._failures, strict=True):
                found.setdefault(given[0].method, []).append(self._row(*given, place))
        return found

    def _row(self, cell: Cell, runs: list[Solution], failures: list[str], place: int) -> Plain:
        def values(name: str, otherwise: str = "") -> Array:
            found = (
                getattr(r, name if getattr(r, name) is not None else otherwise, None) for r in runs
            )
            return np.array([np.ravel(each)[place] for each in found if each is not None], float)

        prices, own, noise = (
            values("price"),
            values("y0", "price"),
            values("error_on_grid", "std_error"),
        )
        row: Plain = {"method": cell.method, "component": place + 1, "steps": cell.steps}
        row["h"] = float(np.diff(runs[0].times).max(initial=0)) if runs and cell.steps else None
        row["price"], spread = _mean_and_deviation(prices)
        row["std_error"] = (
            max(spread or 0, np.mean(noise**2) ** 0.5) / len(runs) ** 0.5 if runs else None
        )
        row["spread"] = spread
        for name in ("variance", "seconds"):
            row[name], _ = _mean_and_deviation(np.array([getattr(run, name) for run in runs]))
        y0_errors = np.empty(0)
        if self.reference is not None:
            misses, y0_errors = prices - self.reference[place], np.abs(own - self.reference[place])
            row["error"], _ = _mean_and_deviation(misses)
            row["rmse"] = float(np.mean(misses**2)) ** 0.5 if runs else None
        columns = {"y0": own, "y0_error": y0_errors} | {
            k: values(k) for k in ("y_error", "z_error")
        }
        for name, column in columns.items():
            row[name], row[f"{name}_std"] = _mean_and_deviation(column)
        return row | {
            "runs": len(runs),
            "failed": len(failures),
            "failure": next(iter(failures), None),
        }

    @property
    def order(self) -> Any:
        """p in error = C h^p, or None from fewer than two errors. With `methods`, each label's.

        With no reference, p is fitted to the changes from grid to grid.
        """
        orders = {k: Convergence.of(rows).order for k, rows in self._rows_by_method().items()}
        return orders if self._compares else next(iter(orders.values()))

    @property
    def warnings(self) -> list[str]:
        found = [
            f"{cell.method}{f' on {cell.steps} steps' if cell.steps else ''} failed with "
            f"{len(failures)} of {len(cell.plans)} seeds: {failures[0]}."
            for cell, failures in zip(self._cells, self._failures, strict=True)
            if failures
        ]
        found += [w for runs in self._runs for r in runs for w in r.warnings if "not saved" in w][
            :1
        ]
        if not self._compares and Convergence.of(self.rows()).is_noisy:
            found.append(
                "On some grid the error is within its noise, so the order says little; raise seeds."
            )
        return found

    def to_frame(self) -> Any:
        """Return a pandas DataFrame of the `rows`."""
        return frame(self.rows())

    def to_latex(self) -> str:
        """Return a `tabular` of means and deviations over the seeds. It needs no LaTeX package."""
        return as_latex(self.rows())

    def plot(self, out: PathLike | None = None) -> Figure:
        """Return the figure, and write it to `out` if that names a PDF, PNG or SVG file."""
        if out is not None:
            image_format(Path(out))
        runs: dict[str, list[Solution]] = {}
        for cell, each in zip(self._cells, self._runs, strict=True):
            runs.setdefault(cell.method, []).extend(each)
        figure = figures.figure(self._rows_by_method(), runs, self.reference, self._compares)
        if out is not None:
            save(figure, Path(out))
        return figure

    def __repr__(self) -> str:
        rows = self.rows()
        names = [name for name in _PRINTED if any(row[name] is not None for row in rows)]
        names = [name for name in names if name != "component" or self._components > 1]
        table = [names, *([_text(row[name]) for name in names] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.rjust, line, widths)) for line in table]
        if not self._compares and self.order is not None:
            lines.append(f"order in h: {self.order:.2f}")
        return "\n".join([*lines, *map(printable, self.warnings)])


def _mean_and_deviation(values: Array) -> tuple[float | None, float | None]:
    mean = float(values.mean()) if len(values) else None
    return mean, float(values.std(ddof=1)) if len(values) > 1 else None


def _text(value: object) -> str:
    return (
        ""
        if value is None
        else f"{value:.6g}"
        if isinstance(value, float)
        else printable(str(value))
    )
