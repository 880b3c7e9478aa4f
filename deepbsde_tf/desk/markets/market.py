"""What a market model must provide, and what it may."""

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.recorded.values import lifted
from deepbsde_tf.desk.markets.backward_equation import OneAsset
from deepbsde_tf.desk.markets.stress import Stress
from deepbsde_tf.solvers.stopping.claim import column
from deepbsde_tf.solvers.stopping.dynamics import Dynamics

# Bumps of a fitted model, for each asset: its response to the spot while the quotes stay, the
# second derivative of that response, and its response to the passing of time.
STICKY_STRIKE, BEND, AGEING = "delta_sticky_strike", "fit_bend", "fit_ageing"


class Market(Dynamics):
    """A Markov state under the pricing measure, driven by independent normal numbers.

    Set the attribute `x0` (a vector), and write `step`, `discount` and `local_volatility`.
    Shapes: x is [row, state] and xi is [row, noise]; t and h are scalars or [row, 1].
    """

    def nearest_dates(self, dates: Array) -> Array:
        """Exercise times, moved onto the model's own where a calendar explains the difference."""
        return dates

    def event_times(self) -> Array:
        """The times at which a substep must end."""
        return self.dividend_times()

    def dividend_times(self) -> Array:
        """When prices drop. An American option may be exercised just before each."""
        return np.empty(0)

    def asset_names(self) -> tuple[str, ...] | None:
        return None

    def is_lognormal(self) -> bool:
        """Whether log prices have independent normal increments, so that their sum is Markov."""
        return False

    def interest_over(self, years: float) -> float:
        """Return what a unit of money earns in so many years from today."""
        start = np.array(self.x0, float, ndmin=2)
        x = tf.constant(start, "float32") if self.runs_own_code() else lifted(start, 2)
        discount = self.discount(like(0.0, x), like(years, x), x)
        return float(1 / column("discount", discount, x).numpy()[0] - 1)

    def funding_spread(self) -> float:
        """The borrowing rate less the lending rate."""
        return 0.0

    def with_euler_steps(self) -> "Market":
        """This market as the paper would step it."""
        return self

    def of_assets(self, places: list[int]) -> "Market":
        """The market of these assets alone, in this order."""
        if places != list(range(self.asset_count())):
            raise InputError(
                "this market cannot be taken apart; leave the key out, for all of them"
            )
        return self

    def one_asset(self) -> OneAsset | None:
        """The market for finite differences; None if it has no such form."""
        return None

    def sampled_on_grid(self, times: Array) -> "Market":
        """As networks see it, which is on these times alone and with no need to step.

        The size of its tables then depends on no curve, so one compiled program serves many days.
        """
        return self

    def with_loadings(self, loadings: Array) -> "Market":
        """With another L. A built-in market that has a `cega` needs this."""
        raise NotImplementedError

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        """The Greeks beyond delta that `bumped` can give, with their shapes."""
        return {}

    def risk_shapes(self) -> dict[str, tuple[int, ...]]:
        """Those that a built-in market's `bumped` gives in NumPy alone.

        The bump of a sticky delta is what a move of the spots does to the model; they stay.
        """
        return {}

    def plain_deltas(self) -> tuple[str, ...]:
        """Return the keys of the deltas that are the frozen model's delta itself."""
        return ()

    def greeks_that_refit(self) -> tuple[str, ...]:
        """Return those of delta, gamma and theta for which holding the quotes moves the model."""
        return ()

    def bucket_leverage(self) -> Array:
        """[asset, maturity, moneyness]: the most that ln sigma moves for a unit of each bucket."""
        raise NotImplementedError

    def quote_sensitivities(self, names: list[str], slopes: Array | float) -> dict[str, Array]:
        """The Greeks that move the fitted splines alone, from the derivatives in those."""
        raise NotImplementedError

    def moves_fit_alone(self, name: str) -> bool:
        return False

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple["Market", Tensor]:
        """The market and its start [path, state] with `bumps`, some of those, added."""
        return self, x0

    def shifted(self, spot: float, volatility: float) -> "Market":
        """The market of a scenario: its prices times 1 + `spot`, and `volatility` added."""
        if volatility or isinstance(getattr(type(self), "x0", None), property):
            raise InputError("scenarios: this market needs a method shifted(spot, volatility)")
        x0 = np.array(self.x0, float, ndmin=1)
        x0[: self.asset_count()] *= 1 + spot
        return self.with_numbers({"x0": x0})

    def stressed(self, stress: Stress) -> "Market":
        for name in (name for name in ("rate", "correlation") if getattr(stress, name)):
            raise InputError(f"{name}: this market has none that a scenario can shift")
        return self.shifted(stress.alike("spot"), stress.alike("volatility"))

    def caveats(self) -> list[str]:
        """Return notes on how the market was read, and any `Doubt` about it."""
        return []

    def lacks_correlation(self) -> bool:
        """Tell whether named assets are independent only because nothing else was stated."""
        return False
