import numpy as np
import pytest

from deepbsde_tf.training.jump_search import any_jump


@pytest.mark.parametrize(
    ("payoff", "jumps"),
    [
        (lambda x: np.maximum(x - 100, 0), False),
        (lambda x: np.maximum(x - 110, 0) - np.maximum(x - 90, 0), False),
        (lambda x: np.float32(1) * (x > 100), True),
        (lambda x: np.maximum(x - 100, 0) + np.float32(0.1) * (x > 120), True),
    ],
    ids=["call", "spread", "digital", "small jump"],
)
def test_a_jump_is_told_from_a_kink_and_from_rounding(payoff, jumps):
    def total(xi):
        return payoff(100 * np.prod(1 + np.float32(0.03) * xi[..., 0], axis=0))

    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=(25, 256, 1)).astype("float32")
        assert any_jump(total, noise, seed) == jumps
