"""A stopping problem, as compiled code sees it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepbsde_tf.core.axes import at_steps, by_time, rows
from deepbsde_tf.core.backend import Array, Nest, Tensor, tf
from deepbsde_tf.core.problem import Paths, TracedBsde
from deepbsde_tf.solvers.stopping.claim import Claim, Terms
from deepbsde_tf.solvers.stopping.dynamics import Dynamics
from deepbsde_tf.solvers.stopping.walk import Layout, Walk


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedStopping(TracedBsde):
    """The state is that of the dynamics, and then the claim's memory."""

    walk: Walk
    rights: int
    obliged: Array  # [time + 1, right]: whether a right must be used, for each number left
    observed_today: bool
    dispersal_time: Tensor
    layout: Layout
    clock: dict[str, Tensor]  # each [substep]: see `timeline.clock`
    step_terms: Terms  # each [substep]: of the date that ends it
    grid_terms: Terms  # each [time + 1]
    inverse_loadings: Tensor  # [noise, market state], or None if the components are independent
    # How the networks see the assets
    summarised: bool  # the moneyness and the memory are Markov, so they need no prices
    pooled: bool  # they see no single asset
    pairs_differ: bool  # the correlation is not the same for all pairs
    traits: Tensor  # [asset, trait], or None
    units: Tensor  # [asset], or None
    learned_ranking: Tensor  # [asset], or None: a price times this is its score

    @property
    def dynamics(self) -> Dynamics:
        return self.walk.dynamics

    @property
    def claim(self) -> Claim:
        return self.walk.claim

    @property
    def size(self) -> int:
        """Of the market's state."""
        return self.walk.size

    @property
    def assets(self) -> int:
        return self.walk.assets

    @property
    def last_date(self) -> Terms:
        return {name: values[-1] for name, values in self.grid_terms.items()}

    # Paths

    def dispersed(self, xi: Tensor) -> Tensor:
        """The starts [path, state] of `Start.DISPERSED`, from xi [path, noise]."""
        x0, away = tf.tile(self.x0[None], [xi.shape[0], 1]), np.arange(xi.shape[0]) % 2 == 1
        return self.walk.dispersed(
            0 * self.dispersal_time, self.dispersal_time, x0, xi, away[:, None]
        )

    def simulate(self, x0: Tensor, xi: Tensor, detail: bool = False) -> Paths:
        x0 = tf.broadcast_to(x0, [xi.shape[1], x0.shape[1]])
        if self.observed_today:
            x0, _ = self.walk.observe({k: v[0] for k, v in self.grid_terms.items()}, x0)
        return self.redraw(x0, xi, detail)

    def redraw(self, starts: Tensor, xi: Tensor, detail: bool = True) -> Paths:
        """Each period from its own start [time, path, state]; x[i + 1] is where it ends."""
        return self.walk((self.clock, self.step_terms), self.layout, starts, xi, detail)

    def dated(self, x: Tensor, steps: Tensor = None) -> Terms:
        """The terms [row] for states x [time, path, ...] on the first grid times or at `steps`."""
        ones = tf.ones_like(x[:, :, 0])
        chosen = {k: at_steps(v, steps)[: x.shape[0], None] for k, v in self.grid_terms.items()}
        return {name: rows(values * ones) for name, values in chosen.items()}

    def on_rows(self, function: Callable[..., Nest], steps: Tensor, x: Tensor, *more: Nest) -> Nest:
        """Apply function(problem, date, state, *more), which takes rows, to [time, path, ...].

        The states x are on the first grid times, or at `steps`.
        """
        return by_time(function(self, self.dated(x, steps), *rows((x, *more))), x.shape[0])

    def exercise_values(self, x: Tensor, steps: Tensor = None) -> Tensor:
        return by_time(
            self.walk.amount("exercise_value", self.dated(x, steps), rows(x)), x.shape[0]
        )

    def call_values(self, x: Tensor) -> Tensor:
        """What a call pays in a game, [time, path], on the first grid times."""
        return by_time(self.walk.amount("call_value", self.dated(x), rows(x)), x.shape[0])

    def terminal(self, x: Tensor) -> Tensor:
        """[path, 1]; or [path, right], if some rights must be used."""
        return self.final_on(self.last_date, x)

    def final_on(self, date: Terms, x: Tensor) -> Tensor:
        """The same, given the terms of maturity."""
        return self.walk.final_amounts(date, x, bool(self.exercisable[-1]), self.obliged[-1])

    # Z

    def z_of(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """sigma^T gradient: [row, market state] -> [row, noise]."""
        return self.walk.noise_loadings(t, self.walk.own_state(x), gradient)

    def z_from_gradient(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        return self.z_of(t, x, gradient[:, 0, : self.size])[:, None]

    def gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        if self.inverse_loadings is not None:
            z = tf.tensordot(z, self.inverse_loadings, axes=1)
        volatility = self.walk.volatility(t, self.walk.own_state(x))
        return tf.math.divide_no_nan(z, volatility[:, None])
