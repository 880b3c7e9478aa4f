"""Exact and near-exact values, in NumPy and SciPy alone."""

from deepbsde_tf.reference.basket import european_basket
from deepbsde_tf.reference.geometric import euler_geometric, geometric

__all__ = ["euler_geometric", "european_basket", "geometric"]
