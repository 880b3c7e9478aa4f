"""Contracts with known values or published bounds."""

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor, tf


def one_asset() -> dict[str, tuple[bsde.Market, bsde.Option | bsde.Note, float]]:
    """With their values, which were computed by convolution and are good to 2e-5."""
    rising = bsde.BlackScholes(spot=100, rate=0.05, dividend=0.02, volatility=0.25)
    plain = bsde.BlackScholes(spot=100, rate=0.05, volatility=0.3)
    paying = bsde.BlackScholes(spot=100, rate=0.03, dividend=0.02, volatility=0.3)
    call, put = bsde.Call(strike=100), bsde.Put(strike=100)
    out = bsde.Barrier(kind="up-and-out", level=130, dates=12)
    knock_in = bsde.Barrier(kind="down-and-in", level=80, dates=252)
    autocall = bsde.Note(
        maturity=3,
        coupon=0.08,
        coupon_dates=12,
        coupon_barrier=0.7,
        memory=True,
        autocall=1,
        barrier=0.6,
    )
    callable_note = bsde.Note(
        maturity=1, coupon=0.1, coupon_dates=4, issuer_call=True, barrier=0.7, barrier_dates=252
    )
    return {
        "up-and-out call": (
            rising,
            bsde.Option(call, maturity=1, exercise=12, barrier=out),
            9.23678,
        ),
        "down-and-in put": (
            plain,
            bsde.Option(put, maturity=1, exercise=4, barrier=knock_in),
            8.81666,
        ),
        "put with 3 rights": (plain, bsde.Option(put, maturity=1, exercise=20, rights=3), 28.79308),
        "autocall": (paying, autocall, 97.4),
        "callable note": (paying, callable_note, 97.62967),
    }


def reverse_convertible(
    d: int, correlation: float, callable_: bool = True
) -> tuple[bsde.Market, bsde.Note]:
    """Of Becker, Cheridito and Jentzen (2019), section 4.2."""
    drop = [{"time": 0.5, "fraction": 0.05}]
    market = bsde.BlackScholes(
        assets=d, spot=100, rate=0, volatility=0.2, correlation=correlation, dividends=drop
    )
    terms = {
        "maturity": 1,
        "coupon": 0.07,
        "coupon_dates": 12,
        "barrier": 0.7,
        "barrier_dates": 252,
    }
    return market, bsde.Note(issuer_call=callable_, **terms)


class FractionalMotion(bsde.Market):
    """The state is E_t[W_{t + k h}] for k = 0, 1, ..., whose first entry is W_t itself."""

    exact = True

    def __init__(self, hurst: float, steps: int) -> None:
        t = np.arange(1, steps + 1) / steps
        power = 2 * hurst
        root = np.linalg.cholesky(
            0.5 * (t[:, None] ** power + t**power - abs(t[:, None] - t) ** power)
        )
        # Row i: how step i's normal number moves the forecasts that are 0, 1, ... steps further on.
        self.moves = np.array(
            [np.pad(root[i:, i], (0, i)) for i in range(steps)] + [np.zeros(steps)]
        )
        self.x0, self.steps = np.zeros(steps), steps

    def _moves(self, t: Tensor, x: Tensor) -> Tensor:
        index = tf.cast(tf.round(tf.reshape(t, [-1]) * self.steps), tf.int32)
        return tf.gather(like(self.moves, x), index)

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        return tf.pad(x[:, 1:], [[0, 0], [0, 1]]) + self._moves(t, x) * xi

    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        return 1.0

    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        return self._moves(t, x) * self.steps**0.5

    def loadings(self) -> Array:
        return np.ones((self.steps, 1))

    def asset_count(self) -> int:
        return 1

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """What waiting is expected to add, on each date that is left."""
        ahead = like(np.arange(self.steps), x) <= (1 - t) * self.steps + 0.5
        return like(ahead, x) * (x - x[:, :1])


class Stopping(bsde.Contract):
    """Receive W at a date of one's choice, and at maturity at the latest."""

    maturity = 1.0

    def __init__(self, steps: int) -> None:
        self.exercise_dates = np.arange(steps) / steps

    def exercise_value(self, date: dict[str, Tensor], x: Tensor, memory: Tensor) -> Tensor:
        return x[:, 0]

    redemption = exercise_value

    def moneyness(self, date: dict[str, Tensor], x: Tensor, memory: Tensor) -> Tensor:
        return x[:, 0]
