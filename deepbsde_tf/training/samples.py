"""A solution along fresh paths."""

from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array, graph, working
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_SAMPLE_NUMBERS
from deepbsde_tf.core.parameters import whole_in
from deepbsde_tf.training.scheme import Scheme
from deepbsde_tf.training.streams import Stream, random_key


class Sample(NamedTuple):
    """On a grid of n steps. If Y is a vector, `y` and `z` have an axis for it after the paths'."""

    t: Array  # [n + 1]
    x: Array  # [n + 1, path, state]
    dw: Array  # [n, path, noise]
    y: Array  # [n + 1, path]
    z: Array  # [n, path, noise]


class ControlledSample(NamedTuple):
    """A `Sample` along the paths of the learned control. `y` is the cost to go, less Z's gains."""

    t: Array
    x: Array
    dw: Array
    y: Array
    z: Array
    control: Array  # [n, path, control]


def sample_of(scheme: Scheme, paths: int, seed: int) -> Sample | ControlledSample:
    problem = scheme.outline
    numbers = problem.draws * (problem.state_dim + problem.noise_dim * (1 + problem.value_dim))
    paths = whole_in("paths", paths, 1, MAX_SAMPLE_NUMBERS // numbers)
    seed = whole_in("seed", seed, 0, 2**32 - 1)
    if not scheme.gives_samples:
        raise InputError(f"sample: {scheme.plan.method} has no Y and Z along paths of its own")
    with working():
        along = scheme.program("sample", lambda: graph(scheme.along_paths))
        x, shocks, y, z, *control = map(
            np.asarray, along(scheme.noise(random_key(seed, Stream.SAMPLE), paths))
        )
    dw = shocks * np.sqrt(np.diff(scheme.times), dtype=shocks.dtype)[:, None, None]
    scalar = problem.value_dim == 1
    sample = Sample(scheme.times, x, dw, y[..., 0] if scalar else y, z[:, :, 0] if scalar else z)
    return ControlledSample(*sample, control[0]) if control else sample
