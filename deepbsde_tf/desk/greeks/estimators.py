"""Which Greeks a trade gets, and by which estimator: each is right, or absent with a reason."""

from types import ModuleType
from typing import cast

import numpy as np

from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.greeks import adjoint, differences, pathwise
from deepbsde_tf.desk.greeks.jumps import has_jumps
from deepbsde_tf.desk.kernel.noise import sobol_noise
from deepbsde_tf.desk.kernel.payouts import Payouts
from deepbsde_tf.desk.pricing.schemes import TradeScheme
from deepbsde_tf.solvers.result import Result, is_exercised_today
from deepbsde_tf.solvers.stopping.policy import PolicyScheme
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.settings import STICKY_DELTAS

_REASONS = {
    "gamma": "across a jump, it needs a built-in market and contract, and bracket or lsm",
    "cega": "it needs two or more assets, and a correlation matrix that is not singular",
}


def _choose(scheme: TradeScheme, run: Run) -> tuple[ModuleType, list[str]]:
    """The estimator, and which of the wanted Greeks it can give."""
    known = {"delta", "gamma", *scheme.problem.bump_shapes()}
    if not scheme.problem.linear:  # delta comes from Z_0, and the driver's own clock is not bumped
        of_market = set(scheme.problem.market.bump_shapes()) & {"vega", "rho"}
        known = of_market | {"gamma"} if of_market and scheme.linearises else set()
    names = [name for name in run.plan.settings.wanted_greeks() if name in known]
    jumps: bool = bool(names) and scheme.program("jumps", lambda: has_jumps(scheme))
    if jumps:
        return differences, [name for name in names if name != "gamma"]
    return pathwise, names


def trace(scheme: TradeScheme, run: Run) -> None:
    if scheme.architecture.uses_kernel_paths:  # the kernel's programs need no compiling
        return
    estimator, names = _choose(scheme, run)
    if names:
        estimator.trace(scheme, run, names)


def add_greeks(scheme: TradeScheme, run: Run, result: Result) -> None:
    problem, wanted = scheme.problem, run.plan.settings.wanted_greeks()
    if not problem.linear:
        if "delta" not in wanted:
            result.delta = result.delta_std_error = None
        if not scheme.linearises:
            return
    if result.expected_life == 0:
        add_todays_greeks(problem, run, result)
        return
    if scheme.architecture.uses_kernel_paths:
        fine = scheme.grid.fine
        policy = cast(PolicyScheme, scheme).policy(is_exercised_today(result))
        payouts = Payouts(problem, fine, scheme.dtype, sobol_noise(problem, fine), policy)
        add_kernel_greeks(payouts, run, result)
        return
    estimator, names = _choose(scheme, run)
    result.set_greeks(estimator.greeks(scheme, run, names, result) if names else {})
    explain_absent(problem, run, result)


def add_kernel_greeks(payouts: Payouts, run: Run, result: Result) -> None:
    known = {"delta", "gamma", *payouts.trade.risk_shapes()}
    names = [name for name in run.plan.settings.wanted_greeks() if name in known]
    found = adjoint.greeks(payouts, run, names, result)
    result.set_greeks({name: (mean, parts.error) for name, (mean, parts) in found.items()})
    result.error_parts |= {name: parts for name, (_, parts) in found.items()}
    explain_absent(payouts.trade, run, result)


def explain_absent(problem: ResolvedTrade, run: Run, result: Result) -> None:
    settings = run.plan.settings
    stated = ("gamma",) * settings.gamma if settings.greeks is None else settings.wanted_greeks()
    usual = "this market has no such parameter" if problem.linear else "it needs linear pricing"
    reasons = dict(_REASONS) if problem.linear else {}
    further = problem.market.risk_shapes()
    reasons |= dict.fromkeys(further, "it needs a built-in market and contract, and bracket or lsm")
    result.warnings += [
        f"There is no {name}: {reasons.get(name, usual)}."
        for name in stated
        if getattr(result, name) is None and (name in further or name not in STICKY_DELTAS)
    ]


def add_todays_greeks(problem: ResolvedTrade, run: Run, result: Result) -> None:
    """The exact Greeks of an amount that is paid at once."""
    paid, dtype = float(result.price != 0), run.plan.settings.dtype
    values = {name: np.zeros(shape) for name, shape in problem.risk_shapes().items()}
    called = problem.is_called_today(dtype, result.price)
    values["delta"] = paid * problem.today(dtype, None, called)[1][0]
    values |= {name: values["delta"] for name in STICKY_DELTAS if name in values}
    wanted = run.plan.settings.wanted_greeks()
    if "gamma" in wanted:
        bumps = np.diag(1e-3 * np.abs(problem.x0) + 1e-9)[: problem.assets]
        up, down = (problem.today(dtype, problem.x0 + side * bumps, called)[1] for side in (1, -1))
        values["gamma"] = paid * (up - down) / (2 * np.diag(bumps)[:, None])
    result.set_greeks({name: (values[name], 0 * values[name]) for name in wanted if name in values})
