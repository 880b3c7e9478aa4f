"""A small book of calls, whose values have a closed form."""

import json

import tomli_w

import deepbsde_tf as bsde
from deepbsde_tf import reference

MARKET = {"names": ["A", "B", "C"], "spot": [100, 50, 20], "volatility": [0.2, 0.3, 0.4]}
MARKET |= {"rate": 0.03, "correlation": 0.5}
SETTINGS = {"paths": 2**13}


def call(label, asset, quantity, strike, maturity="2028-01-04"):
    option = {"payoff": "call", "strike": strike, "maturity": maturity}
    return {"id": label, "assets": [asset], "quantity": quantity, "option": option}


CALLS = [call("a", "A", 10, 100), call("b", "B", -30, 55), call("c", "A", -4, 90)]


def exact(trade, spot_shift=0.0):
    """Of a call that has a year to run."""
    place = MARKET["names"].index(trade["assets"][0])
    spot, volatility = MARKET["spot"][place] * (1 + spot_shift), MARKET["volatility"][place]
    option = bsde.Option(bsde.Call(strike=trade["option"]["strike"]), maturity=1)
    return reference.geometric(
        bsde.BlackScholes(spot=spot, volatility=volatility, rate=0.03), option
    )


def write(folder, trades=CALLS, day="2027-01-04", **market):
    document = {"valuation_date": day, "solver": SETTINGS, "market": MARKET | market}
    (path := folder / "book.toml").write_text(tomli_w.dumps(document | {"trade": trades}), "utf-8")
    return path


def digits(output):
    """The lines of `--json`, less their times."""
    return [json.loads(line) | {"seconds": 0} for line in output.splitlines()]
