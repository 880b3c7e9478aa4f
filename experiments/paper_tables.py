"""What the scripts of the paper's tables share: they compute their rows, and print them."""

import sys
from collections.abc import Callable
from typing import Any

from experiments.common.harness import OWN_RUNS, Experiment, Row
from experiments.common.trades import paper_bracket, paper_method
from experiments.report import cells

Job = tuple[str, Callable[..., Row], Row]  # the file of its results, a function, and its arguments


def backward(file: str, **arguments: Any) -> list[Job]:
    """A run of the paper's method, and the bracket and the exact value of the same trade."""
    trade = {key: arguments[key] for key in ("payoff", "d", "style")}
    return [(file, paper_method, arguments), ("paper_bracket", paper_bracket, trade)]


def compute(
    description: str | None, jobs: Callable[[bool], list[Job]], *tables: Callable[[], str]
) -> None:
    """Do the jobs that the folder lacks, for `--quick` or in full, and print the `tables`."""
    experiment = Experiment(description, OWN_RUNS)
    experiment.log = sys.stderr
    listed = list(
        {
            repr((name, given)): (name, f, given) for name, f, given in jobs(experiment.quick)
        }.values()
    )
    for done, (name, function, arguments) in enumerate(listed):
        print(f"[{done + 1}/{len(listed)}]", end=" ", file=sys.stderr, flush=True)
        experiment.row(name, function, **arguments)
    with cells.reading(experiment.folder):
        print("", *(cells.aligned(table()) for table in tables), sep="\n\n")
    small = " They are of a quick run, on few steps and iterations." * experiment.quick
    print(f"\nThe rows are in {experiment.folder}; remove them to compute them again.{small}")
