"""The kernel's own exp, log and normal numbers, against SciPy."""

import numpy as np
import pytest
from scipy import special, stats

import deepbsde_tf as bsde
from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import random_noise, sobol_noise
from deepbsde_tf.desk.kernel.paths import KernelPaths
from deepbsde_tf.desk.kernel.program import stages
from deepbsde_tf.desk.kernel.program.executable import Draw, Executable, Points
from deepbsde_tf.desk.kernel.program.stages import Call, Stage
from deepbsde_tf.desk.kernel.sobol import scramble
from tests.helpers import market, put

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


def stored(value, dtype, paths, draw=None, **given):
    program = Executable([Call(Stage(stored={"y": value}))], dtype)
    found = program.empty("y", 1, paths)
    program(paths, draw or Draw(), given | {"y": found})
    return found[0]


def applied(function, x):
    given = x[None, :, None]
    return stored(function(stages.loaded("x", 1)), x.dtype.name, len(x), x=given)[:, 0]


@DTYPES
def test_exp_and_log_are_right_to_the_last_places_over_their_whole_range(dtype):
    limits = np.finfo(dtype)
    largest = float(np.log(limits.max)) - 1
    positive = np.geomspace(2 * limits.tiny, limits.max / 2, 50_001, dtype=dtype)
    small = np.geomspace(1e-20, 0.999, 10_001, dtype=dtype)
    for ours, theirs, x in [
        (ops.exp, np.exp, np.linspace(2 - largest, largest, 100_001, dtype=dtype)),
        (ops.log, np.log, np.concatenate([positive, 1 + small, 1 - small])),
        (ops.log1p, special.log1p, np.concatenate([positive[:-5000], -small])),
    ]:
        assert applied(ours, x) == pytest.approx(
            theirs(x.astype(float)), rel=4 * float(limits.eps), abs=0
        )


@DTYPES
def test_what_is_not_finite_stays_so(dtype):
    x = np.array([-np.inf, -1e30, -2, 0, 1e30, np.inf, np.nan], dtype)
    functions = [ops.exp, ops.log, ops.log1p, ops.sqrt, ops.relu, lambda x: ops.minimum(x, 1.0)]
    for function in functions:
        with np.errstate(all="ignore"):
            assert applied(function, x) == pytest.approx(function(x), rel=1e-6, nan_ok=True)


@DTYPES
def test_normal_numbers_invert_their_cells_out_to_the_last(dtype):
    tail = np.geomspace(1, 2**31, 64 * 40).astype(np.uint32) - 1
    even = np.linspace(0, 2**32 - 1, 64 * 40).astype(np.uint32)
    cells = np.concatenate([tail, ~tail, even]).reshape(-1, 64)
    draw = Draw(points=Points(np.zeros((len(cells), 32), np.uint32), cells))
    found = stored(stages.sobol_normals(0, len(cells)), dtype, 64, draw).T
    lesser = (np.minimum(cells, ~cells) + 0.5) / 2**32
    exact = np.where(cells < 2**31, 1, -1) * special.ndtri(lesser)
    assert exact.max() > 6.3
    assert found == pytest.approx(exact, abs={"float32": 3e-6, "float64": 1e-11}[dtype])


def test_random_numbers_are_philoxs_and_depend_on_a_paths_place_alone():
    normals = stages.random_normals(3)
    whole = stored(normals, "float64", 2**17)
    # The answer for a counter and a key of zero that Salmon et al. (2011) publish with Random123.
    known = np.array([0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8])
    assert whole[:64:16, 0] == pytest.approx(special.ndtri((known + 0.5) / 2**32), abs=1e-9)
    assert np.array_equal(stored(normals, "float64", 100, Draw(first=192)), whole[192:292])
    others = [stored(normals, "float64", 2**17, draw) for draw in (Draw(1, 0), Draw(0, 2**40))]
    columns = np.hstack([whole, *others])
    assert np.cov(columns.T) == pytest.approx(np.eye(9), abs=0.015)
    assert stats.kstest(columns.ravel(), "norm").pvalue > 0.001
    mirrored = stored(normals, "float64", 64, Draw(mirrored=True)).reshape(2, 2, 16, 3)
    assert np.array_equal(mirrored[:, 0], -mirrored[:, 1])


def test_scrambled_points_keep_the_balance_of_sobols_however_they_are_taken():
    def points(seed, first, count):
        draw = Draw(first=first, points=scramble(6, (seed,)))
        return special.ndtr(stored(stages.sobol_normals(0, 6), "float64", count, draw))

    whole = points(1, 0, 2048)
    assert np.array_equal(points(1, 192, 1856), whole[192:])
    assert not np.array_equal(whole, points(2, 0, 2048))
    for half in np.split(whole, 2):
        assert np.array_equal(np.sort(1024 * half, axis=0) // 1, np.tile(np.arange(1024), (6, 1)).T)
        assert (np.histogram2d(*half[:, :2].T, 32, [(0, 1)] * 2)[0] == 1).all()


@pytest.mark.parametrize("steps", [5, 70])
def test_the_bridge_leaves_the_noise_standard_normal(steps):
    times = np.append(0, np.sort(np.random.default_rng(0).uniform(0, 1, steps - 1)))
    times = np.append(times, 1.0)
    option = bsde.Option(bsde.MaxCall(strike=100), maturity=1, exercise=times[2::3].tolist())
    trade = ResolvedTrade(market(assets=2, correlation=0.6), option)
    xi = KernelPaths(trade, times, times, "float32", sobol_noise(trade, times), ())
    xi = xi((0, 0), 2**14).shocks.transpose(0, 2, 1)
    assert np.cov(xi.reshape(2 * steps, -1)) == pytest.approx(np.eye(2 * steps), abs=0.045)
    end = np.tensordot(np.sqrt(np.diff(times)), xi, 1)
    assert np.abs(end.mean(axis=1)).max() < 1e-3  # random numbers would leave 0.01


def test_joined_noise_follows_the_same_brownian_path():
    trade, times = ResolvedTrade(*put("european")), np.linspace(0, 1, 9)
    noise, ends = random_noise(trade, times), times[[0, -1]]
    fine, coarse = (
        KernelPaths(trade, ends, grid, "float64", each, ())((0, 0), 100).x
        for grid, each in ((times, noise), (times[::2], noise.joined()))
    )
    assert coarse == pytest.approx(fine, rel=1e-12)
