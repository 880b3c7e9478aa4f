"""Heston, American exercise, two interest rates and Bermudan swaptions, with default settings."""

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import tf
from experiments.baselines import oracles
from experiments.common.harness import QUICK, Experiment, Row, estimates
from experiments.common.trades import HARD_AMERICANS, HEAVY_HESTON_VALUE, example, heavy_heston

# Ikonen and Toivanen's American puts, as quoted in QuantLib's test suite.
HESTON_PUTS = {8: 2.0, 10: 0.520038, 12: 0.082046}


def heston(feller: str, quick: bool) -> Row:
    """An at-the-money one-year call, with the Feller condition "met" or "violated"."""
    kappa, eta = (2.0, 0.3) if feller == "met" else (0.5, 1.0)
    market = bsde.Heston(
        spot=100,
        rate=0.03,
        variance=0.04,
        long_variance=0.04,
        mean_reversion=kappa,
        vol_of_variance=eta,
        spot_variance_correlation=-0.7,
    )
    option = bsde.Option(bsde.Call(strike=100), maturity=1.0)
    solution = bsde.price(market, option, **QUICK | {"steps": 4} if quick else {})
    exact = oracles.european_heston(market, option)
    return {"step_bias": solution.step_bias, "exact": exact, **estimates(solution)}


def american(model: str, spot: int, quick: bool) -> Row:
    if model == "one-touch":
        market = bsde.BlackScholes(spot=spot, volatility=0.2, rate=0.04)
        touch = bsde.Option(
            lambda x: tf.cast(x[:, 0] >= 100, x.dtype), maturity=1, exercise="american"
        )
        return {"exact": 0.621327, **estimates(bsde.price(market, touch, greeks="none"))}
    if model == "long call":
        market = bsde.BlackScholes(spot=spot, volatility=0.8, rate=0.0022)
        call = bsde.Option(bsde.Call(strike=1), maturity=10, exercise="american")
        return {"exact": 0.796354, **estimates(bsde.price(market, call))}
    if model == "cash dividend":
        market = bsde.BlackScholes(
            spot=spot, volatility=0.2, rate=0, dividends=[{"time": "27D", "amount": 40}]
        )
        call = bsde.Option(bsde.Call(strike=2800), maturity="28D", exercise="american")
        return {"exact": 124.3031, **estimates(bsde.price(market, call))}
    if model in HARD_AMERICANS:
        market, option, exact = HARD_AMERICANS[model]
        return {"exact": exact, **estimates(bsde.price(market, option))}
    if model == "black-scholes":
        return {"exact": 4.48667, **estimates(bsde.price(*example("american_put")))}
    market, option = example("heston_american_put")
    market = bsde.Heston(**{**dict(market), "spot": spot})
    return {"exact": HESTON_PUTS[spot], **estimates(bsde.price(market, option))}


def real_market(trade: str, quick: bool) -> Row:
    if trade == "curves":
        return {"exact": 12.98873, **estimates(bsde.price(*example("curves_and_dividends")))}
    if trade == "heston put":  # the European twin of Ikonen and Toivanen's
        market, option = example("heston_american_put")
        option = option.replace(exercise="european")
        return {
            "exact": oracles.european_heston(market, option),
            **estimates(bsde.price(market, option)),
        }
    if trade == "heavy heston":
        return {"exact": HEAVY_HESTON_VALUE, **estimates(bsde.price(*heavy_heston()))}
    market = oracles.heston_smile()
    put = bsde.Option(bsde.Put(strike=100), maturity=2, exercise="3M")
    return {"exact": oracles.local_bermudan(market, put), **estimates(bsde.price(market, put))}


def two_rates(borrowing_rate: float, quick: bool) -> Row:
    market, option = example("two_rates")
    market = bsde.BlackScholes(**{**dict(market), "borrowing_rate": borrowing_rate})
    solution = bsde.price(market, option)
    return {"exact": oracles.two_rates(market, option), **estimates(solution)}


def swaption(method: str, quick: bool) -> Row:
    return estimates(bsde.price(*example("bermudan_swaption"), method=method))


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    experiment.row("heston", heston, feller="violated")
    if not experiment.quick:
        experiment.row("heston", heston, feller="met")
        for method in ("bracket", "lsm"):
            experiment.row("swaption", swaption, method=method)
        for borrowing_rate in (0.02, 0.08):
            experiment.row("two_rates", two_rates, borrowing_rate=borrowing_rate)
        for trade in ("curves", "smile", "heston put", "heavy heston"):
            experiment.row("real_market", real_market, trade=trade)
        spots = {"black-scholes": 36, "one-touch": 90, "long call": 1, "cash dividend": 2900}
        spots |= {name: int(trade[0].spot[0]) for name, trade in HARD_AMERICANS.items()}
        for model, spot in spots.items():
            experiment.row("american", american, model=model, spot=spot)
        for spot in HESTON_PUTS:
            experiment.row("american", american, alone=False, model="heston", spot=spot)
