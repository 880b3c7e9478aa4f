"""The sizes of a problem's states, controls and costs, which let one learning rate serve any units.

Each is [2, ...]: a centre and a spread.
"""

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, graph, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.networks.spreads import centre_and_spread, usual_size
from deepbsde_tf.solvers.control.control_scheme import ControlScheme
from deepbsde_tf.training.jump_search import any_jump
from deepbsde_tf.training.scheme import FEW_PATHS

Scales = dict[str, Array]

_SMALLEST, _GROWTH, _ROUNDS = 1e-6, 2.0, 52  # of the search for a control's scale
_APPROACHES = 10  # trials of a first control, ever nearer to a bound
_SHRINKAGE = 0.1  # the least share of that scale which a pilot may leave


class OpenLoop:
    """The cost of controls that are constant in time. It needs no network."""

    def __init__(self, scheme: ControlScheme) -> None:
        self.scheme = scheme
        self.noise = scheme.calibration_noise(1)[:, :FEW_PATHS].numpy()
        self._run = graph(self._costs)
        self.first = self._first_control()

    def _first_control(self) -> Array:
        """The cheapest on the way to the bound nearest to 0: wide bounds' middle may be ruinous."""
        inner = self.scheme.problem.inner_control
        way = np.clip(0, *self.scheme.problem.bounds) - inner
        trials = [inner + (1 - 0.3**k) * way for k in range(_APPROACHES if way.any() else 1)]
        costs = [np.nan_to_num(self(a)[1].mean(), nan=np.inf, neginf=np.inf) for a in trials]
        return np.asarray(trials[int(np.argmin(costs))])

    def _costs(self, xi: Tensor, a: Tensor) -> tuple[Tensor, ...]:
        problem = self.scheme.traced()

        def advance(before: tuple[Tensor, ...], at: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            (x, spent, inside), step = before, problem.advance(at[0], at[1], before[0], a, at[2])
            return x + step.drift + step.noise, spent + inside * step.cost, inside * step.survival

        x0 = problem.origins(xi[0])
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(a)
            x, spent, inside = tf.scan(
                advance,
                (problem.starts, problem.lengths, xi[1:]),
                (x0, 0 * a[:, 0], 1 + 0 * a[:, 0]),
            )
            cost = spent[-1] + inside[-1] * problem.terminal(x[-1])[:, 0]
        slopes = tape.gradient(cost, a, unconnected_gradients="zero")
        return tf.concat([x0[None], x], axis=0), cost, slopes

    def __call__(self, a: Array, noise: Array | None = None) -> list[Array]:
        """X, the cost [path] and its gradient [path, control], under a [(path,) control]."""
        a = np.clip(a + np.zeros((FEW_PATHS, 1)), *self.scheme.problem.bounds)
        found = self._run(
            tf.constant(self.noise if noise is None else noise), self.scheme.constant(a)
        )
        return [each.numpy().astype(float) for each in found]

    def jumps(self) -> bool:
        """Whether the cost jumps as the noise moves, which no gradient sees."""
        starts, moves = np.split(self.noise, [1])  # A start within a region may jump with its draw.

        def cost(xi: Array) -> Array:
            return self(self.first, np.concatenate([starts, xi]))[1]

        return any_jump(cost, moves, self.scheme.plan.settings.seed)


def first_scales(open_loop: OpenLoop) -> Scales:
    """A control's scale s is where its curvature c starts to tell: c s^2 = |slope| s + its share
    of the cost's spread. That is at least the step to the best constant control.
    """
    x, cost, slopes = open_loop(open_loop.first)
    if not np.isfinite(cost).mean() > 0.9:
        raise InputError(
            f"running_cost, terminal_cost: are not finite on the paths of the first control, "
            f"{open_loop.first[:5].tolist()}. State `bounds` inside which they are, or more steps"
        )
    first, (low, high) = open_loop.first, open_loop.scheme.problem.bounds
    share = centre_and_spread(cost[np.isfinite(cost)][None])[1] / len(first)
    slope, room = np.abs(_mean(slopes)), np.minimum(first - low, high - first)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], slopes.shape)
    scale, growing = np.full(len(first), _SMALLEST), room > 0
    felt, concave = np.zeros((2, len(first)), bool)
    for _ in range(_ROUNDS):
        trial = np.where(growing, _GROWTH * scale, scale)
        (_, up, ups), (_, down, downs) = (
            open_loop(first + side * trial * signs) for side in (1, -1)
        )
        if np.isfinite(up + down).mean() < 0.9:
            break
        scale, felt = trial, felt | (np.abs(np.nan_to_num(ups)).max(axis=0) > 0)
        bend = _mean(signs * (ups - downs)) / 2
        concave = concave | growing & (bend * scale < -slope * scale - 0.01 * share)
        growing &= (bend * scale <= slope * scale + share) & (_GROWTH * scale < high - low)
        if not growing.any():
            break
    else:  # nothing bends the cost
        scale = np.where(growing, 1.0, scale)
    if not felt.any() and room.any():
        raise InputError(
            "terminal_cost: the cost has no gradient in the control. Use a in drift, diffusion or "
            "running_cost, and smooth any jump, as tf.sigmoid(x / width) for x > 0"
        )
    moved, other_cost, _ = open_loop(first + 0.5 * scale * signs)
    return {
        "state": _of_states(np.concatenate([x, moved], axis=1)),
        # On a crest of the cost the gradient is zero, so training starts beside it.
        "control": np.stack([first + 0.25 * scale * concave, scale]),
        "cost": _of_costs(np.concatenate([cost, other_cost])),
    }


def scales_after(pilot: ControlScheme, before: Scales) -> Scales:
    """From the paths of a briefly trained control, which go where the best one's do."""

    def sample(xi: Tensor) -> tuple[Tensor, ...]:
        problem = pilot.traced()
        paths = pilot.rollout(problem, problem.origins(xi[0]), xi[1:])
        outputs, _ = pilot.outputs(problem, problem.starts, paths.x[:-1])
        return paths.x, pilot.control(problem, outputs), pilot.hedged(problem, paths).y

    x, a, y = (each.numpy() for each in graph(sample)(pilot.calibration_noise(1)[:, :FEW_PATHS]))
    sound = np.isfinite(y[0])
    if not sound.any():
        return before
    first, scale = before["control"]
    moves = usual_size((a[:, sound] - first).reshape(-1, len(first)).T)
    return {
        "state": _of_states(x[:, sound]),
        "control": np.stack([first, np.maximum(moves, _SHRINKAGE * scale)]),
        "cost": _of_costs(y[:, sound].ravel()),
    }


def _mean(values: Array) -> Array:
    return np.asarray(np.ma.masked_invalid(values).mean(axis=0).filled(0))


def _of_states(x: Array) -> Array:
    """Over all dates and paths. A state that never moves is given its own size."""
    rows = x.reshape(-1, x.shape[2])
    centre, spread = centre_and_spread(rows[np.isfinite(rows).all(axis=1)].T)
    size = np.where(centre != 0, np.abs(centre), 1)
    return np.stack([centre, np.where(spread > 1e-6 * np.abs(centre), spread, size)])


def _of_costs(costs: Array) -> Array:
    return _of_states(costs[None, :, None])[:, 0]
