"""Graphs that XLA does not compile must not leave the order of a sum to their threads."""

import numpy as np
import pytest
import tensorflow as tf

from deepbsde_tf.core.backend import graph, working

TERMS = np.random.default_rng(0).normal(size=(5, 20_000)).astype("float32")


def gradient(terms):
    """The sum of the terms, as TensorFlow forms it for a tensor that is used many times."""
    one = tf.ones_like(terms[0])
    with tf.GradientTape() as tape:
        tape.watch(one)
        shifted = [term * (one + 1) for term in terms]
    return tape.gradient(shifted, one)


def chain(terms):
    a, b, c, d, e = terms
    return a + b + c + d + e


@pytest.mark.parametrize("total", [tf.add_n, chain, gradient])
def test_a_sum_has_the_same_digits_whichever_buffer_is_free(total):
    """A term that is also returned is not free, so the two graphs differ as two timings would."""

    def keeping(count):
        def function(x):
            terms = [tf.sin(row) for row in tf.unstack(x)]
            return total(terms), terms[:count]

        return graph(function)(tf.constant(TERMS))[0].numpy()

    with working():
        found = [keeping(count) for count in range(len(TERMS))]
    np.testing.assert_allclose(found[0], np.sin(TERMS).sum(axis=0), atol=1e-5)
    assert len({each.tobytes() for each in found}) == 1
