"""The dual recursion. The policy's own is `policy_values`, with the same martingale.

Both go back from Y_n through the value of going on, H^k_i = c_i + D_i Y^k_{i+1} - dM^k_i. The
policy's mean errs against the owner of the right, and the dual's in the owner's favour, whatever
the networks have learned. In a game, each bound holds one side to its policy, and gives the other
the dual.
"""

from typing import NamedTuple

from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.solvers.stopping.policy import one_fewer


class Foresight(NamedTuple):
    """The choices of a side that sees the whole path."""

    amounts: Tensor  # G [time, path].
    allowed: Tensor  # Where it may stop, [time, path, 1].
    obliged: Tensor  # Where the contract stops, whatever it wants.
    is_issuers: bool

    def best(self, holding: Tensor, using: Tensor) -> Tensor:
        """Return the value that this side prefers."""
        return (tf.minimum if self.is_issuers else tf.maximum)(holding, using)


def dual_values(discounts: Tensor, cash: Tensor, side: Foresight, final: Tensor) -> Tensor:
    """Y_0 [path, right], for an owner who sees the whole path.

    Y^k_i = max(H^k_i, G_i + H^{k-1}_i) where a right is allowed (Schoenmakers 2012), with min for
    the issuer, and no choice where it is obliged. `cash` [time, path, right] is c - dM, and the
    rest is as in `policy_values`.
    """

    def back(later: Tensor, at: tuple[Tensor, ...]) -> Tensor:
        discount, paid, amount, may, must = at
        holding = paid + discount * later
        using = amount + one_fewer(holding)
        return tf.where(may, tf.where(must, using, side.best(holding, using)), holding)

    inputs = (discounts[..., None], cash, side.amounts[..., None], side.allowed, side.obliged)
    return tf.scan(back, inputs, final + tf.zeros_like(cash[0]), reverse=True)[0]
