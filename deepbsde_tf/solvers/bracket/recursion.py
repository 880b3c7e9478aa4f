"""The dual recursion. The policy's own is `policy_values`, with the same martingale.

Both go back from Y_n through the value of going on, H^k_i = c_i + D_i Y^k_{i+1} - dM^k_i. The
policy's mean errs against the owner of the right, and the dual's in the owner's favour, whatever
the networks have learned.
"""

from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.solvers.stopping.policy import one_fewer


def dual_values(
    discounts: Tensor,
    cash: Tensor,
    amounts: Tensor,
    allowed: Tensor,
    obliged: Tensor,
    final: Tensor,
    issuer: bool,
) -> Tensor:
    """Y_0 [path, right], for an owner who sees the whole path.

    Y^k_i = max(H^k_i, G_i + H^{k-1}_i) where a right is `allowed` (Schoenmakers 2012), with min
    for the issuer, and no choice where it is `obliged`. `cash` [time, path, right] is c - dM,
    and the rest is as in `policy_values`.
    """
    best = tf.minimum if issuer else tf.maximum

    def back(later: Tensor, at: tuple[Tensor, ...]) -> Tensor:
        discount, paid, amount, may, must = at
        holding = paid + discount * later
        using = amount + one_fewer(holding)
        return tf.where(may, tf.where(must, using, best(holding, using)), holding)

    inputs = (discounts[..., None], cash, amounts[..., None], allowed, obliged)
    return tf.scan(back, inputs, final + tf.zeros_like(cash[0]), reverse=True)[0]
