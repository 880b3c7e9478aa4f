"""What a pilot sample foresees of the interval's width, for each number of inner draws."""

import math
from dataclasses import dataclass

from deepbsde_tf.solvers.stopping.discretisation import StepBias
from deepbsde_tf.training.evaluation import Z95

FEWEST_PATHS = 4096  # for the normal approximation behind the interval
_INNER_CHOICES = (0, 3, 7, 15, 31, 63)
_INNER_COST = 0.75  # of an inner draw, in chunks: it runs one head of the networks and no recursion


@dataclass(frozen=True)
class Forecast:
    """The interval that one number of inner draws would give."""

    inner_draws: int
    price: float
    gap: float
    spread: float  # width of the interval beyond the gap, times the root of the path count

    @property
    def cost(self) -> float:
        return 1 + _INNER_COST * self.inner_draws

    def width(self, paths: float) -> float:
        return self.gap + self.spread / math.sqrt(paths)

    def paths_for(self, width: float, bias: StepBias | None = None) -> float:
        """Return how many paths give an interval of this width, which also covers the `bias`."""
        bias = bias or StepBias()
        room = max(width - self.gap - abs(bias.mean), 0) ** 2 - (2 * Z95 * bias.error) ** 2
        if room <= 0:
            return math.inf if self.spread else FEWEST_PATHS
        return max(self.spread**2 / room, FEWEST_PATHS)


def extrapolated(plain: Forecast, tried: Forecast) -> list[Forecast]:
    """Foresee each number of inner draws, from a pilot with none and one with some.

    J inner draws leave the share s = 1 / (J + 1) of what the martingale misses, so the variance is
    linear in s. The gap lies between a power of s, which vanishes, and a line in s or its root,
    which leaves all the rest to the policy. Their geometric mean is taken.
    """
    tried_share = 1 / (tried.inner_draws + 1)

    def line(none: float, some: float, share: float, power: float) -> float:
        here, there = share**power, tried_share**power
        found = some + (none - some) * (here - there) / (1 - there)
        return max(found, some * min(here / there, 1))

    forecasts = []
    for count in _INNER_CHOICES:
        share = 1 / (count + 1)
        gap = max(line(plain.gap, tried.gap, share, power) for power in (0.5, 1))
        if 0 < tried.gap < plain.gap:
            power = math.log(tried.gap / plain.gap, tried_share)
            gap = math.sqrt(gap * plain.gap * share ** min(power, 1))
        spread = math.sqrt(line(plain.spread**2, tried.spread**2, share, 1))
        forecasts.append(Forecast(count, tried.price, gap, spread))
    return forecasts
