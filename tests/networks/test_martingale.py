import numpy as np
import pytest

from deepbsde_tf._backend import tf
from deepbsde_tf.networks import martingale


@pytest.mark.parametrize("shift", [-3.0, -0.4, 0.0, 1.7])
def test_a_hinge_has_mean_zero(shift):
    e = np.linspace(-9, 9, 200_001)
    values = martingale.hinge(tf.constant(e), tf.constant(np.full_like(e, shift))).numpy()
    assert np.average(values, weights=np.exp(-0.5 * e * e)) == pytest.approx(0, abs=1e-8)
