"""The kernel against `Walk` in TensorFlow and its automatic derivatives, path by path."""

import dataclasses

import numpy as np
import pytest

from deepbsde_tf.core.axes import each, leaves
from deepbsde_tf.core.backend import tf
from deepbsde_tf.core.problem import Detail
from deepbsde_tf.core.reuse.shapes import take_apart
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import sobol_noise
from deepbsde_tf.desk.kernel.paths import KernelPaths
from deepbsde_tf.desk.kernel.payouts import Payouts
from deepbsde_tf.desk.kernel.slopes import Slopes
from deepbsde_tf.solvers.stopping.policy import flows, policy_values
from deepbsde_tf.solvers.stopping.problem import Policy
from deepbsde_tf.solvers.stopping.walk import Start
from tests.desk.kernel.random_trades import CONTRACTS, drawn

KEY, PATHS, DTYPE = (3, 5), 256, "float64"
# Each contract meets one market here, and others among the slow tests.
CASES = [
    pytest.param(name, market, marks=() if (place + market) % 4 == 0 else pytest.mark.slow)
    for place, name in enumerate(CONTRACTS)
    for market in range(4)
    if (place + market) % 2 == 0 or market == place % 3
] + [("swaption", 0)]


class Case:
    def __init__(self, name, market):
        self.trade = trade = ResolvedTrade(*drawn(name, market))
        self.times = trade.grid(1)
        self.fine = trade.with_substeps(self.times, 7)
        self.noise = sobol_noise(trade, self.fine)
        by_substep = KernelPaths(trade, self.fine, self.fine, DTYPE, self.noise, ())
        self.xi = tf.constant(by_substep(KEY, PATHS).shocks)

    def traced(self, trade, ramps=None):
        template = trade.template(self.times, self.fine, DTYPE)
        for name, widths in (ramps or {}).items():
            template.step_terms[name] = widths[1:]
            template.grid_terms[name] = widths[np.searchsorted(self.fine, self.times)]
        shape, numbers = take_apart(template)
        return shape.filled(tf.constant(numbers))

    def stops(self, x, margin):
        """Any rule will do that the state settles."""
        allowed = self.trade.exercisable(self.times[:-1]) & (self.times[:-1] > 0)
        rights = np.arange(self.trade.rights)
        return allowed[:, None, None] & (np.sin(1e3 * x[..., :1] + rights) > 0.3)


def assert_alike(found, exact):
    assert np.shape(found) == np.shape(exact)
    assert np.abs(found - exact).max() <= 2e-6 * np.abs(exact).max() + 1e-12


@pytest.mark.parametrize(("name", "market"), CASES)
def test_paths_from_today_and_from_given_starts(name, market):
    case = Case(name, market)
    problem, arguments = case.traced(case.trade), (case.trade, case.times, case.fine, DTYPE)
    walked = problem.simulate(problem.x0[None], case.xi, detail=True)
    starts = np.roll(walked.x[:-1], 1, axis=1)
    for start, given, exact in [
        (Start.TODAY, None, walked),
        (Start.GIVEN, starts, problem.redraw(tf.constant(starts), case.xi)),
    ]:
        found = KernelPaths(*arguments, case.noise, Detail._fields, start)(KEY, PATHS, given)
        assert each(np.shape, found) == each(np.shape, each(np.asarray, exact))
        for ours, theirs in zip(leaves(found), leaves(exact), strict=True):
            assert_alike(ours, theirs.numpy())


@pytest.mark.parametrize(("name", "market"), CASES)
def test_payouts_and_all_their_derivatives(name, market):
    """With a choice, on the contract as it is; without one, on its ramps."""
    case = Case(name, market)
    trade = case.trade
    policy = Policy(case.times, case.stops) if trade.has_choice else None
    payouts = Payouts(
        trade, case.fine, DTYPE, case.noise, policy, smoothing_width=0 if policy else 1
    )
    ramps = {k: widths for k, widths in payouts._dates.items() if "ramp" in k}
    problem = case.traced(trade)
    if ramps:
        ramped = dataclasses.replace(trade, option=trade.contract.ramped(trade.market).contract)
        problem = case.traced(ramped, ramps)
    bumps = {k: tf.zeros(shape, DTYPE) for k, shape in trade.bump_shapes().items()}
    x0 = tf.tile(problem.x0[None], [PATHS, 1])
    with tf.GradientTape() as tape:
        tape.watch([x0, bumps])
        bumped, start = problem.bumped(x0, bumps)
        paths = bumped.simulate(start, case.xi)
        amounts, stops = bumped.exercise_values(paths.x[:-1]), case.stops(paths.x[:-1].numpy(), 0)
        amounts = tf.nn.relu(amounts) if trade.never_negative else amounts
        final = bumped.terminal(paths.x[-1])
        values = policy_values(paths.discounts, flows(paths), amounts, stops, final)[0, :, -1]
    deltas, sums = tape.gradient(values, [x0, bumps], unconnected_gradients="zero")

    draw = case.noise.draw(KEY)
    assert_alike(payouts.values(draw, PATHS)[:, 0], values.numpy())
    found = Slopes(payouts, bumps)(draw, PATHS)
    assert np.abs(deltas).max() > 0
    assert_alike(found.deltas, deltas.numpy()[:, : trade.assets])
    for greek, total in sums.items():
        exact = total.numpy() / PATHS
        assert found.means[greek] == pytest.approx(exact, abs=1e-4 * np.abs(exact).max()), greek


def test_float32_follows_float64():
    case = Case("autocall", 1)
    single, double = (
        Payouts(case.trade, case.fine, dtype, case.noise, smoothing_width=1).values(
            case.noise.draw(KEY), 999
        )
        for dtype in ("float32", "float64")
    )
    assert single == pytest.approx(double, abs=0.01)
    assert single.mean(dtype=float) == pytest.approx(double.mean(), rel=2e-6)
