"""What a scheme is given: the problem on its grid, and paths of its state."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core.axes import HUGE, each
from deepbsde_tf.core.backend import Function, Tensor, Variable, graph, tf
from deepbsde_tf.core.problem import Paths, TracedBsde
from deepbsde_tf.training.scheme import Scheme


class Batch(NamedTuple):
    """Paths of X on a grid of n steps, as tensors.

    Attributes:
        x: The states, [n + 1, path, state].
        dw: The increments of W, [n, path, noise].
        shocks: dW_i / sqrt(h_i), which are standard normal.
        discounts: Each period's discount factor, or its chance of staying inside a boundary:
            [n, path or 1, 1].
        cash: What each period pays, valued at its start. Leaving through a boundary pays Y there.
        alive: 0 once a path has surely left through a boundary, and else 1.
        marks: The normal numbers of jumps, or None.
        centre: The mean [value] of the whole batch, if these paths are only a part of it.
    """

    x: Tensor
    dw: Tensor
    shocks: Tensor
    discounts: Tensor
    cash: Tensor
    alive: Tensor
    marks: Tensor = None
    centre: Tensor = None

    @property
    def noise(self) -> Tensor:
        """All the normal numbers that drive an equation's paths."""
        return self.shocks if self.marks is None else tf.concat([self.shocks, self.marks], axis=2)

    def variance(self, y0: Tensor) -> Tensor:
        """Return the variance [value] of y0 [path, value] over the whole batch."""
        centre = tf.reduce_mean(y0, axis=0) if self.centre is None else self.centre
        return tf.reduce_mean(tf.square(y0 - centre), axis=0)

    def on_each(self, y: Tensor) -> Tensor:
        """Repeat y [value] for each path: [path, value]."""
        return tf.tile(y[None], [self.x.shape[1], 1])

    def deflators(self) -> Tensor:
        """Return today's value B_i of a unit at t_i, for i <= n: [n + 1, path or 1, 1]."""
        return tf.math.cumprod(tf.pad(self.discounts, [[1, 0], [0, 0], [0, 0]], "CONSTANT", 1))

    def first(self, paths: int) -> Self:
        """Return the first few paths."""
        return type(self)(*each(lambda part: part[:, :paths], self[:-1]))


class Period(NamedTuple):
    """What the step from t_i to t_{i+1} reads. `Bsde.periods` stacks it over i, for `tf.scan`."""

    t: Tensor
    h: Tensor
    x: Tensor  # X_i, [path, state].
    z: Tensor  # Z_i, [path, value, noise].
    z_dw: Tensor  # Z_i dW_i, [path, value], with the compensated jump of Y if X jumps.
    obstacle: Tensor  # What stopping at t_i pays, or minus infinity: [path or 1, 1].
    discount: Tensor  # This, `cash` and `alive` are those of the `Batch`.
    cash: Tensor
    alive: Tensor
    jumps: Any  # The problem's `JumpTerms`, or an empty tuple.
    deflator: Tensor  # Y is measured in so many units of the money of t_i.


class Bsde:
    """An equation or an option on its grid. A date `i` is a whole number, or such a tensor.

    Attributes:
        steps: The number n of periods.
        state_dim, noise_dim, value_dim: The sizes of X, W and Y.
        dtype: The name of the precision.
        linear: Whether f is no more than an option's discounting.
        exercises_early: Whether there is an obstacle before maturity.
        architecture: The run's choices of networks and of aids to training.
    """

    def __init__(self, host: Scheme, bumped: TracedBsde | None = None) -> None:
        self._host, self._bumped, outline = host, bumped, host.outline
        self.dtype, self.architecture, self.steps = host.dtype, host.architecture, host.steps
        self.state_dim, self.noise_dim = outline.state_dim, outline.noise_dim
        self.value_dim, self.linear = outline.value_dim, outline.linear
        self.exercises_early = bool(outline.exercisable[:-1].any())

    def traced(self) -> TracedBsde:
        """Return the problem with tensors for its numbers."""
        return self._bumped or self._host.traced()

    @property
    def seed(self) -> int:
        """The run's seed. Compiled code cannot read it."""
        return self._host.plan.settings.seed

    def table(self, values: ArrayLike) -> Variable:
        """Make a variable that training leaves alone."""
        return self._host.table(values)

    def traced_once(self, name: Hashable, function: Callable[..., Tensor]) -> Function:
        """Return `function` as a `tf.function` that later calls with this `name` reuse."""
        return self._host.program(name, lambda: graph(function))

    def t(self, i: Tensor) -> Tensor:
        """Return t_i."""
        return self.traced().time_at(i)

    def h(self, i: Tensor) -> Tensor:
        """Return t_{i+1} - t_i."""
        return tf.gather(self.traced().lengths, i)

    def driver(self, i: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """Return f(t_i, x, y, z) [path, value]. An option's includes -r y."""
        return self.traced().whole_driver(self.t(i), self.h(i), x, y, z) + tf.zeros_like(y)

    def terminal(self, x: Tensor) -> Tensor:
        """Return g(x), [path, value]."""
        return self.traced().terminal(x)

    def z_from_gradient(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """Return Z = sigma^T grad u [path, value, noise] at time t, from [path, value, state]."""
        return self.traced().z_from_gradient(t, x, gradient)

    def obstacle(self, i: Tensor, x: Tensor) -> Tensor:
        """Return what stopping at t_i pays, [path, 1]; far below any value if it is not allowed."""
        problem, nothing = self.traced(), tf.zeros_like(x[:, :1]) - HUGE
        if not self.exercises_early:
            return nothing
        amounts = problem.exercise_values(x[None], tf.reshape(i, [1]))[0, :, None]
        allowed = tf.gather(problem.exercisable, i)
        allowed &= amounts > 0 if problem.never_negative else True
        return tf.where(allowed, amounts, nothing)

    def simulate(self, xi: Tensor, x0: Tensor = None) -> Batch:
        """Return the paths that standard normal numbers xi [draw, path, noise] drive from x0."""
        problem = self.traced()
        return self.batch(problem.simulate(problem.x0[None] if x0 is None else x0, xi))

    def batch(self, paths: Paths) -> Batch:
        """Return simulated paths in the form that a scheme reads."""
        root_h = tf.sqrt(self.traced().lengths)[:, None, None]
        discounts = tf.ones_like(root_h) if paths.discounts is None else paths.discounts[..., None]
        cash = tf.zeros_like(root_h) if paths.cash is None else paths.cash
        cash = cash if cash.shape.rank == 3 else cash[..., None]
        alive = tf.ones_like(root_h) if paths.alive is None else paths.alive[..., None]
        dw = root_h * paths.shocks
        return Batch(paths.x, dw, paths.shocks, discounts, cash, alive, paths.marks)

    def periods(self, paths: Batch, z: Tensor) -> Period:
        """Return what each step of a recursion reads, for Z [n, path, value, noise]."""
        problem = self.traced()
        root_h, jumps = tf.sqrt(problem.lengths)[:, None, None], ()
        z_dw = root_h * tf.reduce_sum(z * paths.shocks[:, :, None], axis=3)
        if paths.marks is not None:
            terms = problem.jump_terms(self._host.learned_value, paths.x[:-1], paths.marks)
            z_dw, jumps = z_dw + terms.martingale, terms
        return Period(
            t=problem.starts,
            h=problem.lengths,
            # Where f reads neither, the loop would otherwise carry their gradients of zeros.
            x=problem.starts if self.linear else paths.x[:-1],
            z=problem.starts if self.linear else z,
            z_dw=paths.alive * z_dw,
            obstacle=self.obstacles(paths),
            discount=paths.discounts,
            cash=paths.cash,
            alive=paths.alive,
            jumps=jumps,
            deflator=tf.ones_like(root_h),
        )

    def in_todays_money(self, paths: Batch, z: Tensor) -> tuple[Period, Tensor]:
        """Return `periods` and g(X_T) for the discounted value B_i Y_i. An equation's B is 1."""
        at, b = self.periods(paths, z), paths.deflators()
        at = at._replace(z_dw=b[:-1] * at.z_dw, discount=at.deflator, deflator=b[:-1])
        return at, b[-1] * self.terminal(paths.x[-1])

    def f_h(self, at: Period, y: Tensor, hedged: bool = False) -> Tensor:
        """Return f(t_i, X_i, y, Z_i) h, [path, value]. If `hedged`, f reads y - Z_i dW_i.

        An option's is its discounting, which is -r y h under Euler steps, and any cash it pays. At
        a boundary, it exchanges y for the value there.
        """
        income, problem = at.cash, self.traced()
        if not self.linear:
            later = at.discount * tf.math.divide_no_nan(y, at.deflator) + at.cash
            f_h = problem.driver(at.t, at.x, later - at.z_dw if hedged else later, at.z) * at.h
            if at.jumps:
                f_h += problem.jump_income(at.t, at.x, later - at.z_dw, at.jumps)
            income += at.alive * f_h
        return (at.discount - 1) * y + at.deflator * income

    def obstacles(self, paths: Batch) -> Tensor:
        """Return what stopping pays on exercise dates, and minus infinity between: [n, path, 1]."""
        problem, never = self.traced(), tf.constant(-np.inf, self.dtype)
        if not self.exercises_early:
            return tf.fill([paths.dw.shape[0], 1, 1], never)
        parts = paths.dw.shape[0] // self.steps  # The paths may be on a finer grid than ours.
        allowed = np.kron(problem.exercisable[:-1], np.arange(parts) == 0).astype(bool)
        dates = np.flatnonzero(allowed)
        amounts = problem.exercise_values(tf.gather(paths.x, dates), dates)[..., None]
        amounts = tf.nn.relu(amounts) if problem.never_negative else amounts
        padded = tf.concat([amounts, tf.fill(tf.shape(amounts[:1]), never)], axis=0)
        return tf.gather(padded, np.where(allowed, allowed.cumsum() - 1, len(dates)))
