"""The paper's two examples, by the published methods, against exact values and each other."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf import reference
from deepbsde_tf.core.backend import keras, tf
from deepbsde_tf.equations import BasketCallOption, GeometricPutOption
from experiments.common.trades import paper_trade
from experiments.research.known_solutions import Wave, true_errors

SMALL = {"steps": 10, "iterations": 300, "paths": 2**14}
PUBLISHED = SMALL | {"without": "all"}


@pytest.fixture(scope="module")
def european():
    return bsde.solve(GeometricPutOption(dim=5), method="backward", **PUBLISHED)


def test_the_published_method_gives_the_exact_mean_of_its_scheme(european):
    trade = paper_trade("geometric", 5, "european")
    euler = reference.euler_geometric(*trade, 10)
    assert european.price == pytest.approx(euler, abs=4 * european.error_on_grid)
    assert european.price == pytest.approx(3.31050, abs=3 * european.std_error)
    assert european.history["loss"][-1] < european.history["loss"][0] / 5


def test_the_subnetworks_are_a_module_of_the_trained_keras_models(european):
    subnetworks = european.subnetworks
    assert isinstance(subnetworks, tf.Module)
    assert len(subnetworks) == 10
    assert subnetworks[3] is subnetworks[3]
    assert isinstance(subnetworks[-1], keras.Model)
    x = np.full((2, 5), 95, "float32")
    z = european.z(0.3, x)
    ratio = z / subnetworks[3](x).numpy()
    assert ratio == pytest.approx(1, rel=1e-4)


def test_an_equations_result_speaks_of_y0(european):
    assert "Y_0=" in repr(european)
    assert "grad u(0, x0)" in european._repr_html_()
    assert "model fixed" not in european._repr_html_()


@pytest.mark.slow
def test_the_published_bermudan_price_is_an_upper_bound():
    put = GeometricPutOption(dim=5, exercise="bermudan")
    found = bsde.solve(put, method="backward", **PUBLISHED | {"steps": 20, "iterations": 600})
    assert found.upper == found.price
    assert 3.34546 < found.upper < 1.08 * 3.34546


@pytest.mark.slow
def test_forward_and_backward_agree_on_the_basket_call():
    backward, forward = (
        bsde.solve(BasketCallOption(dim=5), method=method, **SMALL)
        for method in ("backward", "forward")
    )
    assert forward.price == pytest.approx(backward.price, abs=2 * backward.error_on_grid)
    assert forward.price == pytest.approx(4.63666, abs=3 * forward.std_error)
    assert forward.variance == pytest.approx(backward.variance, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("style", ["european", "bermudan"])
def test_the_equation_is_the_option(style):
    settings = SMALL | {"method": "backward"}
    equation = bsde.solve(GeometricPutOption(dim=5, exercise=style), **settings)
    option = bsde.price(*paper_trade("geometric", 5, style), greeks="none", **settings)
    assert equation.price == pytest.approx(option.price, abs=option.std_error)
    assert equation.variance == pytest.approx(option.variance, rel=0.05)


@pytest.mark.slow
def test_both_theorems_hold_for_the_solvers_own_y_and_z():
    wave = Wave()
    for steps, iterations in [(4, 300), (16, 300), (16, 10)]:
        found = bsde.solve(
            wave, method="backward", **SMALL | {"steps": steps, "iterations": iterations}
        )
        paths, h = found.sample(8192), 1 / steps
        exact_y = [wave.exact_y(t, x)[:, 0] for t, x in zip(paths.t.tolist(), paths.x, strict=True)]
        y_error = np.mean((paths.y - exact_y) ** 2, axis=1).max()
        errors = true_errors(wave, steps, found.z)
        assert y_error + errors["z_error"] < 3 * (h + found.variance)
        assert 0.5 * errors["z_fit"] < found.variance < 1.5 * (h + errors["z_fit"])


@pytest.mark.slow
def test_a_subclass_of_backward_has_its_networks_and_its_settings(tmp_path):
    class Absolute(bsde.Backward):
        def loss(self, paths, stage):
            y0 = self.recursion(paths, self.subnetworks(paths.x[:-1], training=True))[0]
            return tf.reduce_mean(tf.abs(y0 - tf.reduce_mean(y0)))

    found = bsde.solve(GeometricPutOption(dim=5), method=Absolute, hidden=[16], **SMALL)
    assert found.price == pytest.approx(3.31050, abs=3 * found.std_error)
    assert found.variance < 1.5
    found.save(tmp_path)
    again = bsde.load(tmp_path, method=Absolute)
    assert again.z(0.5, [100] * 5) == pytest.approx(found.z(0.5, [100] * 5))


def test_the_guided_network_has_become_a_method():
    with pytest.raises(bsde.InputError, match=r'network: .*method="guided"'):
        bsde.solve(BasketCallOption(dim=2), network="guided")
    with pytest.raises(bsde.InputError, match="guided is for equations"):
        bsde.price(*paper_trade("basket", 2, "european"), method="guided")
