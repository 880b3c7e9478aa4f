"""The bias that a model's time steps leave in a price."""

import math

from deepbsde_tf._backend import Tensor, compiled
from deepbsde_tf.engine.evaluation import Evaluator
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Columns, Scheme
from deepbsde_tf.engine.streams import Stream, normals
from deepbsde_tf.limits import MAX_PATHS
from deepbsde_tf.methods.policy import TradeScheme
from deepbsde_tf.methods.result import Result
from deepbsde_tf.reuse.shapes import Shape
from deepbsde_tf.stages import Traced

_CHUNKS = 64


def add_step_bias(scheme: TradeScheme, run: Run, result: Result) -> None:
    """2 (P_h - P_{h/2}), with one policy and one Brownian path on both grids.

    That is the bias of P_h if it is of first order in h, and more than it if of a higher order.
    """
    problem = scheme.problem
    if problem.market.exact or result.expected_life == 0:
        return
    steps = f"The {scheme.outline.draws} time steps add a bias"
    if not problem.linear:
        result.warnings.append(f"{steps} that the standard error does not cover; raise steps.")
        return
    halved = scheme.grid.with_halved_substeps()
    name = "step bias", halved.shape.key
    evaluate = scheme.program(name, lambda: _evaluator(scheme, run, halved.shape))
    evaluate.trace(scheme, name, run, halved.numbers)
    chunks = min(_CHUNKS, math.ceil((run.plan.settings.paths or MAX_PATHS) / scheme.chunk_paths))
    found = evaluate(run, Stream.STEP_BIAS, chunks, halved.numbers, deadline=run.deadline(1.0))[
        "bias"
    ]
    result.step_bias, result.step_bias_std_error = float(found.mean), float(found.error)
    result.warnings.append(
        f"{steps} of about {found.mean:+.2g} (+/- {found.error:.1g}) to the price, which the "
        "standard error and the interval do not cover; raise substeps to shrink it."
    )


def _evaluator(scheme: Scheme, run: Run, halved: Shape[Traced]) -> Evaluator:
    def bias(xi: Tensor, numbers: Tensor) -> Tensor:
        coarse, fine = scheme.traced(), halved.filled(numbers)
        joined = (xi[::2] + xi[1::2]) * 0.5**0.5
        x0 = coarse.x0[None]
        return 2 * (scheme.estimates(coarse, x0, joined) - scheme.estimates(fine, x0, xi))[:, 0]

    on_noise = compiled(bias)

    def sample(key: Tensor, numbers: Tensor) -> Columns:
        shape = [2 * scheme.outline.draws, scheme.chunk_paths, scheme.outline.noise_dim]
        return {"bias": on_noise(normals(key, shape, scheme.dtype), numbers)}

    return Evaluator(sample, run.cluster)
