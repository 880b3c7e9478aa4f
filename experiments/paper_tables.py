"""What the scripts of the paper's tables share: the settings, the flags and the printing."""

import sys
from collections.abc import Callable

from experiments.common.harness import OWN_RUNS, Experiment, Row
from experiments.common.trades import paper_bracket
from experiments.report import cells


def training(style: str, quick: bool) -> Row:
    """Return the settings of a run. The paper states its networks and batch sizes, and no more."""
    if quick:
        sizes = {"batch_size": 256, "iterations": 400, "paths": 2**15}
    elif style == "bermudan":
        sizes = {"batch_size": 4096, "iterations": 3600, "paths": 2**16}
    else:
        sizes = {"batch_size": 256, "iterations": 1200, "paths": 2**18}
    return sizes | {"without": "value-network"}  # The tables ask for Y_0 alone.


def compute(
    description: str | None,
    payoff: str,
    solve: Callable[..., Row],
    rows: Callable[[bool], list[Row]],
    *tables: Callable[[], str],
) -> None:
    """Call `solve` for the `rows` that the folder lacks, and print the `tables`.

    Each row also gets its option's exact value, and the interval of the bracket method.
    """
    experiment = Experiment(description, OWN_RUNS)
    experiment.log, chosen = sys.stderr, experiment.chosen(rows(experiment.quick))
    for done, row in enumerate(chosen, 1):
        print(f"[{done}/{len(chosen)}]", end=" ", file=sys.stderr, flush=True)
        experiment.row(f"paper_{payoff}", solve, **row)
        experiment.row(
            "paper_bracket", paper_bracket, payoff=payoff, d=row["d"], style=row["style"]
        )
    with cells.reading(experiment.folder):
        print("", *(cells.aligned(table()) for table in tables), sep="\n\n")
    small = " They are of a quick run, on few steps and iterations." if experiment.quick else ""
    print(f"\nThe rows are in {experiment.folder}; remove them to compute them again.{small}")
