"""Market models: Gaussian increments in, states and discount factors out."""

from deepbsde_tf.desk.markets.black_scholes import BlackScholes
from deepbsde_tf.desk.markets.curves import Curve
from deepbsde_tf.desk.markets.heston import Heston
from deepbsde_tf.desk.markets.libor import LiborMarket
from deepbsde_tf.desk.markets.local_volatility import LocalVolatility
from deepbsde_tf.desk.markets.market import Market

MARKETS: dict[str, type[BlackScholes | Heston | LiborMarket | LocalVolatility]] = {
    "black-scholes": BlackScholes,
    "heston": Heston,
    "libor": LiborMarket,
    "local-volatility": LocalVolatility,
}

__all__ = ["BlackScholes", "Curve", "Heston", "LiborMarket", "LocalVolatility", "Market"]
