import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import deepbsde_tf as bsde
from deepbsde_tf.solvers.compiled_scheme import CompiledScheme
from deepbsde_tf.solvers.registry import METHODS, make_plan
from deepbsde_tf.training.plan import Route
from deepbsde_tf.training.settings import Settings

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
FIXTURES = ROOT / "tests" / "fixtures" / "format1"
ANSWERS = json.loads((FIXTURES / "answers.json").read_text())
FAST = {"iterations": 200, "batch_size": 256, "paths": 8192}
UNCOMPILED_COMMAND = [sys.executable, "-m", "tests.uncompiled"]


def market(**changes):
    return bsde.BlackScholes(**{"spot": 100, "volatility": 0.2, "rate": 0.02, **changes})


def put(exercise=10, **changes):
    """The first put of Longstaff and Schwartz."""
    option = bsde.Option(bsde.Put(strike=40), maturity=1.0, exercise=exercise)
    return market(**{"spot": 36, "rate": 0.06, **changes}), option


def assert_brackets(solution, value, width):
    """The value lies between the bounds, give or take four standard errors, and they are close."""
    low = solution.lower - 4 * solution.lower_std_error
    high = solution.upper + 4 * solution.upper_std_error
    rounding = 1e-5 * value + 5e-6  # of float32, and of a value quoted to five decimals
    assert low - rounding <= value <= high + rounding
    assert np.ptp(solution.interval) <= width * value


def relative_error(found, exact):
    return np.linalg.norm(np.subtract(found, exact)) / np.linalg.norm(exact)


def deepbsde(*words, **options):
    command = [sys.executable, "-m", "deepbsde_tf", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def begin(scheme):
    if isinstance(scheme, CompiledScheme):
        scheme.scheme.begin(scheme.sample_paths())
    else:
        scheme.initialise()


def random_scheme(problem, spread=0.2, route=Route.WALK, **settings):
    """A method's scheme with its scales measured and its weights random."""
    plan = dataclasses.replace(make_plan(problem, Settings(**settings)), route=route)
    problem = problem.stepped(plan.euler)
    times, by_kernel = problem.grid(plan.steps), route is Route.KERNEL
    grid = problem.on_grid(times, plan.model_steps, plan.settings.dtype, by_kernel)
    scheme = METHODS[plan.method].scheme.of(grid, plan)
    begin(scheme)
    random = np.random.default_rng(0)
    for layer in scheme.layers():
        for variable in layer:
            variable.assign(variable.numpy() + random.normal(0, spread, variable.shape))
    return scheme


def flat(layers):
    return [each for layer in layers for each in layer]
