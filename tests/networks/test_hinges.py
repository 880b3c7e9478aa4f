import numpy as np
import pytest

from deepbsde_tf.core.backend import tf
from deepbsde_tf.networks import hinges


@pytest.mark.parametrize("shift", [-3.0, -0.4, 0.0, 1.7])
def test_a_hinge_has_mean_zero(shift):
    e = np.linspace(-9, 9, 200_001)
    values = np.maximum(e + shift, 0) - float(hinges.hinge_mean(tf.constant(shift, "float64")))
    assert np.average(values, weights=np.exp(-0.5 * e * e)) == pytest.approx(0, abs=1e-8)
