"""A cheaper likeness of a trade, to train on."""

import dataclasses

import numpy as np

from deepbsde_tf._backend import Array
from deepbsde_tf.options import timeline
from deepbsde_tf.reuse.shapes import take_apart
from deepbsde_tf.simulation.resolved import ResolvedTrade
from deepbsde_tf.stages import OnGrid

_SUBSTEPS, _FEWEST_SUBSTEPS = 3, 60  # of a period; and of the term


def rehearsal(grid: OnGrid[ResolvedTrade], draws: int, dtype: str) -> Array:
    """The numbers of the trade on a few substeps, in the same shape, whose tables hold `draws`.

    They are the trade's own if that saves nothing.
    """
    problem, times = grid.problem, grid.times
    parts = max(_SUBSTEPS, -(-_FEWEST_SUBSTEPS // (len(times) - 1)))
    looks = timeline.split(times, np.full(len(times) - 1, parts))
    contract = problem.contract.thinned(looks, problem.underlying_volatility(dtype))
    likeness = dataclasses.replace(problem, option=contract)
    fine = likeness.with_substeps(looks, 0)
    if len(fine) >= len(grid.fine):
        return grid.numbers
    shape, numbers = take_apart(likeness.padded_template(times, fine, dtype, draws))
    return numbers.astype(dtype) if shape.key == grid.shape.key else grid.numbers
