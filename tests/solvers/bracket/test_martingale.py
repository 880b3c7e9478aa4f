"""The martingale, with random weights and no training."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.axes import each, leaves
from deepbsde_tf.core.backend import graph, tf
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.solvers.bracket.bracket_scheme import InnerSums
from deepbsde_tf.solvers.bracket.nested_simulation import NestedSimulation
from deepbsde_tf.solvers.stopping.path_sources import MOVES
from deepbsde_tf.solvers.stopping.reading import seen
from deepbsde_tf.solvers.stopping.walk import Start
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.plan import Route
from experiments.baselines import oracles
from tests.helpers import market, random_scheme

UNLIKE = market(spot=[90, 100, 110], volatility=[0.3, 0.1, 0.2], dividend=0.05, correlation=0.4)


def bermudan(payoff, **terms):
    return bsde.Option(payoff, **{"maturity": 1.0, "exercise": 2, **terms})


TRADES = {
    "max-call": (UNLIKE, bermudan(bsde.MaxCall(strike=100))),
    "singular": (market(assets=3, correlation=1.0), bermudan(bsde.MinPut(strike=100))),
    "many": (
        market(assets=14, volatility=np.linspace(0, 0.4, 14)),
        bermudan(bsde.MaxCall(strike=100)),
    ),
    "note": (
        UNLIKE,
        bsde.Note(maturity=1, coupon_dates=2, issuer_call=True, barrier=0.85, barrier_dates=6),
    ),
    "rights and a barrier": (
        market(),
        bermudan(bsde.Put(strike=100), rights=2, barrier={"kind": "up-and-out", "level": 115}),
    ),
    "heston": (
        oracles.SMILING.replace(spot_variance_correlation=0.7),
        bermudan(bsde.Call(strike=100)),
    ),
    "local volatility": (oracles.heston_smile(), bermudan(bsde.Put(strike=100))),
    "two rates": (UNLIKE.replace(borrowing_rate=0.06), bermudan(bsde.BasketCall(strike=100))),
    "function": (UNLIKE, bermudan(lambda x: tf.nn.relu(x[:, 0] - x[:, 2]))),
}


@pytest.mark.slow
@pytest.mark.parametrize("trade", TRADES.values(), ids=TRADES)
def test_each_martingale_term_has_mean_zero_for_random_weights(trade):
    scheme, paths = random_scheme(ResolvedTrade(*trade), steps=2, substeps=2), 60_000

    @graph
    def terms_one_by_one(xi):
        problem = scheme.traced()
        sample = seen(problem.on_rows, problem.simulate(problem.x0[None], xi, detail=True))
        batch, moves = scheme.batch(problem, sample), sample.moves
        terms = batch.terms._asdict()
        kinds = [
            ["holdings"],
            ["z"],
            ["barrier_hedge"],
            ["square"],
            ["count"],
            ["amplitudes", "hinge_means"],
        ]
        present = terms | {"count": moves.tail_hedge}
        kinds = [names for names in kinds if present[names[0]] is not None]
        assert (["square"] in kinds) == (trade is TRADES["two rates"])
        zeros = {name: 0 * terms[name] for names in kinds for name in names}
        alone = (zeros | {name: terms[name] for name in names} for names in kinds)
        return [scheme.martingale.increments(batch.terms._replace(**kept), moves) for kept in alone]

    for term in terms_one_by_one(scheme.noise(tf.constant([1, 0], tf.int64), paths)):
        increments = term.numpy().astype(float)
        error = increments.std(axis=1) / np.sqrt(paths)
        assert np.all(error[1] > 0)
        assert np.all(np.abs(increments.mean(axis=1)) <= 4 * error)


def test_inner_draws_leave_the_mean_of_the_lower_bound_alone():
    scheme = random_scheme(ResolvedTrade(UNLIKE, bermudan(bsde.MaxCall(strike=100), exercise=3)))
    nested = NestedSimulation(scheme, Cluster())
    sample = scheme.reading(seen, scheme.source(MOVES)((1, 0), 50_000))
    batch = nested.outer(sample)
    zero = 0 * batch.increments
    own, *others = (
        nested.inner(batch, nested.redrawn(sample, (1, index)), [zero])[0] for index in range(3)
    )
    plain, repeated, refined = (
        nested.bounds(batch, InnerSums(count, sums))["policy"].numpy()
        for sums, count in ((zero, 0), (own, 1), (sum(others), 2))
    )
    assert repeated == pytest.approx(plain, abs=1e-2)
    assert 0 < abs(np.mean(refined - plain)) < 4 * np.std(refined - plain) / np.sqrt(50_000)


LINEAR = {k: trade for k, trade in TRADES.items() if k not in ("two rates", "function")}
MANY = bsde.BlackScholes(assets=40, spot=100, volatility=0.2, rate=0.02, correlation=0.3)
LINEAR["forty ranked assets"] = MANY, bermudan(bsde.MinPut(strike=100))


@pytest.mark.parametrize("trade", LINEAR.values(), ids=LINEAR)
def test_the_kernel_reads_paths_as_tensorflow_does(trade):
    scheme = random_scheme(ResolvedTrade(*trade), route=Route.KERNEL, steps=2, dtype="float64")
    paths = scheme.source(MOVES, Start.DISPERSED)((1, 0), 100)
    by_kernel = scheme.reading(seen, paths)
    in_tensorflow = seen(scheme.traced().on_rows, each(tf.constant, paths))
    assert each(np.shape, by_kernel) == each(np.shape, each(np.asarray, in_tensorflow))
    for found, expected in zip(leaves(by_kernel), leaves(in_tensorflow), strict=True):
        assert found == pytest.approx(expected.numpy(), rel=1e-7, abs=1e-9)
