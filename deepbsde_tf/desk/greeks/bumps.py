"""How far a parameter is moved for a difference. A larger bump has less noise and more bias."""

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.contracts.trade import ResolvedTrade

_SPOT_BUMP = 0.3  # of a standard deviation by the first date on which the contract can jump
CHECKED_SHARE = 0.7  # of a bump beside a jump, where a check of the bias doubles it
_VOLATILITY_BUMP = 0.12  # of the volatility
_RATE_BUMP, _LARGEST_RATE_BUMP = 0.2, 0.04  # moves the forward by this much of a deviation
_TIME_BUMP = 0.18  # of the time until something first happens
_CORRELATION_BUMP = 0.08
_NEAR = 1.5  # deviations: a barrier is out of reach until it comes this near
_GAMMA_BUMP = 0.15  # in standard deviations of an asset at maturity
_THINNEST = 0.05  # the least that a strong correlation shrinks that bump to


def spot_bumps(problem: ResolvedTrade, dtype: str, deviations: float, horizon: float) -> Array:
    """So many standard deviations of each asset over `horizon`, within reason: [asset]."""
    size, spots = (
        deviations * horizon**0.5 * problem.volatilities(dtype),
        problem.x0[: problem.assets],
    )
    return np.where(spots > 0, np.clip(size, 1e-4 * spots, 0.1 * spots), np.maximum(size, 1e-6))


def smallest_eigenvalue(problem: ResolvedTrade) -> float:
    """Of the assets' correlation matrix."""
    loadings = problem.market.loadings()
    if loadings is None:
        return 1.0
    loadings = np.asarray(loadings)[: problem.assets]
    return max(float(np.linalg.eigvalsh(loadings @ loadings.T)[0]), 0.0)


def smallest_correlation_scale(problem: ResolvedTrade) -> float:
    """Correlated assets spread out less across a kink between them than each does alone."""
    return max(float(smallest_eigenvalue(problem) ** 0.5), _THINNEST)


def gamma_bumps(problem: ResolvedTrade, dtype: str) -> Array:
    """For a contract without jumps: [asset]."""
    return spot_bumps(
        problem, dtype, _GAMMA_BUMP * smallest_correlation_scale(problem), problem.maturity
    )


def bumps_beside_jumps(problem: ResolvedTrade, fine: Array, dtype: str) -> Array:
    """The value bends over the distance that a price moves before the contract can first jump.

    A barrier that is far away cannot be touched on its first dates.
    """
    first_date = problem.key_dates[problem.key_dates > 0][0]
    first_observation = np.min(problem.observed[problem.observed > 0], initial=first_date)
    continuous = problem.contract.monitors_continuously
    if continuous:
        first_observation = min(first_observation, fine[1])
    distance = problem.deviations_to_barrier(dtype)
    unnamed = problem.own_code or not problem.contract.has_ramps  # it may have other barriers
    if distance is None:
        return spot_bumps(problem, dtype, _SPOT_BUMP, first_observation if unnamed else first_date)
    horizon, size = np.clip((distance / _NEAR) ** 2, first_observation, first_date), _SPOT_BUMP
    if problem.observed_today or continuous:  # the value itself jumps at the barrier
        size = min(size, 0.45 * distance / horizon**0.5)
    return spot_bumps(problem, dtype, size, horizon)


def difference_sizes(problem: ResolvedTrade, fine: Array, dtype: str) -> dict[str, Array | float]:
    """By Greek, for a contract that jumps."""
    spots = np.abs(problem.x0[: problem.assets])
    volatility = problem.volatilities(dtype) / np.where(spots > 0, spots, 1)
    volatility = np.maximum(volatility, 0.01)
    drift = _RATE_BUMP * volatility.min() / problem.maturity**0.5
    return {
        "delta": bumps_beside_jumps(problem, fine, dtype),
        "vega": _VOLATILITY_BUMP * volatility,
        "rho": min(drift, _LARGEST_RATE_BUMP),
        "theta": _TIME_BUMP * problem.quiet_time,
        "cega": min(_CORRELATION_BUMP, 0.2 * smallest_eigenvalue(problem)),
    }
