"""Market models: Gaussian increments in, states and discount factors out."""

from deepbsde_tf.markets.base import Market
from deepbsde_tf.markets.black_scholes import BlackScholes
from deepbsde_tf.markets.heston import Heston
from deepbsde_tf.markets.libor import LiborMarket

MARKETS: dict[str, type[BlackScholes | Heston | LiborMarket]] = {
    "black-scholes": BlackScholes,
    "heston": Heston,
    "libor": LiborMarket,
}

__all__ = ["BlackScholes", "Heston", "LiborMarket", "Market"]
