"""Whether a level is reached: at a step, or on a ramp, whose derivative paths can feel.

For Greeks, a date may have a "ramp" and a "path ramp": the widths, as shares of a level, over which
a step is spread. Flags are then chances, in which every payment is linear.

The worst daily observation counts. A ramp is then one random shift of the level for all days,
whose bias is of second order; a product of ramps would have a bias of first order.
"""

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.backend import Tensor
from deepbsde_tf.core.recorded.values import is_literal

NEVER = 1e30  # a level that is not reached


def reaches(
    underlying: Tensor, level: Tensor, ramp: Tensor, side: int = 1, size: Tensor = None
) -> Tensor:
    """1 at or above a `level`, or below it for `side` -1, and else 0; on a ramp, 3 s^2 - 2 s^3.

    The ramp is a share of `size`, which is the level's by default.
    """
    if is_literal(level) and abs(level) >= NEVER:
        return ops.filled(float(side * level < 0), underlying)
    if ramp is None or (is_literal(ramp) and not ramp):
        # Not the sign of a difference: XLA rounds that in two ways, for the cash and the ending.
        rounding = ops.on_a_level(level, underlying)
        found = underlying >= level - rounding if side > 0 else underlying <= level + rounding
        return ops.like(found, underlying)
    width = ops.maximum(ramp * abs(level if size is None else size), 1e-12)
    s = ops.clip(0.5 + (underlying - level) * (side / width), 0.0, 1.0)
    return s * s * (3 - 2 * s)
