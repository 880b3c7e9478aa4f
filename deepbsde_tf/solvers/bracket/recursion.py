"""The recursions of both bounds, which share one martingale.

Both go back from Y_n through the value of going on, H^k_i = c_i + D_i Y^k_{i+1} - dM^k_i. The
policy's mean errs against the owner of the right, and the dual's in the owner's favour, whatever
the networks have learned. In a game, each bound holds one side to its policy, and gives the other
the dual.
"""

from typing import NamedTuple

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.solvers.stopping.policy import one_fewer


class Foresight(NamedTuple):
    """The choices of a side that sees the whole path."""

    amounts: Tensor  # G [time, path].
    allowed: Tensor  # Where it may stop, [time, path, 1].
    obliged: Tensor  # Where the contract stops, whatever it wants.
    is_issuers: bool

    @classmethod
    def following(cls, amounts: Tensor, stops: Tensor) -> "Foresight":
        """Return a side with no choice but a policy's `stops` [time, path, right]."""
        return cls(amounts, stops, stops, is_issuers=False)

    def best(self, holding: Tensor, using: Tensor) -> Tensor:
        """Return the value that this side prefers."""
        return (tf.minimum if self.is_issuers else tf.maximum)(holding, using)


def values_by_side(
    discounts: Tensor, cash: Tensor, sides: list[Foresight], final: Tensor
) -> list[Tensor]:
    """Return Y [time + 1, path, right] for each of the sides, from one pass.

    Y^k_i = max(H^k_i, G_i + H^{k-1}_i) where a right is allowed (Schoenmakers 2012), with min for
    the issuer, and no choice where it is obliged. `cash` [time, path, right] is c - dM, and the
    rest is as in `policy_values`.
    """

    def back(later: Tensor, at: tuple[Tensor, ...]) -> Tensor:
        discount, paid, amount, may, must = at
        holding = paid + discount * later
        using = amount + one_fewer(holding)
        # XLA names the constants that a loop captures at random, which would defeat its cache.
        signs = like([[[-1 if side.is_issuers else 1]] for side in sides], paid)
        best = signs * tf.maximum(signs * holding, signs * using)
        return tf.where(may, tf.where(must, using, best), holding)

    amounts = tf.stack([side.amounts[..., None] for side in sides], axis=1)
    allowed, obliged = (
        tf.stack([tf.broadcast_to(mask, tf.shape(cash)) for mask in masks], axis=1)
        for masks in zip(*((side.allowed, side.obliged) for side in sides), strict=True)
    )
    final += tf.stack([tf.zeros_like(cash[0])] * len(sides))
    inputs = (discounts[:, None, :, None], cash[:, None], amounts, allowed, obliged)
    values = tf.scan(back, inputs, final, reverse=True)
    return list(tf.unstack(tf.concat([values, final[None]], axis=0), axis=1))
