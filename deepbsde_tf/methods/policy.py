"""What the bracket and least squares share: a continuation value, and the policy it implies."""

from typing import Any

import numpy as np

from deepbsde_tf._backend import Array, Tensor, like, tf
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.scheme import Columns, Scheme
from deepbsde_tf.networks.stacked import at_steps
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.options.view import View, observe


def rows(tensors: Any) -> Any:
    """[time, path, ...] -> [row, ...], for every tensor in a structure."""
    return _map(lambda x: tf.reshape(x, [-1, *x.shape[2:]]), tensors)


def by_time(tensors: Any, times: int) -> Any:
    """[row, ...] -> [time, path, ...], for every tensor in a structure."""
    return _map(lambda x: tf.reshape(x, [times, -1, *x.shape[1:]]), tensors)


def _map(function: Any, tensors: Any) -> Any:
    return tf.nest.map_structure(lambda x: None if x is None else function(x), tensors)


def stopped_value(stops: Tensor, payoffs: Tensor, discounts: Tensor, final: Tensor) -> Tensor:
    """The payoff at the first stop, or else the `final` one, discounted to today: [path]."""

    def back(later: Tensor, at: tuple[Tensor, ...]) -> Tensor:
        stop, payoff, discount = at
        return tf.where(stop, payoff, discount * later)

    return tf.scan(back, (stops, payoffs, discounts), final, reverse=True)[0]


class PolicyScheme(Scheme):
    """Exercise on date i if G_i > max(C_i, 0). All values are in the money of their own date."""

    problem: OptionProblem

    def __init__(self, problem: OptionProblem, times: Array, plan: Plan) -> None:
        super().__init__(problem, times, plan)
        self.strike = self.table(problem.strike)

    def traced(self) -> OptionProblem:
        return self.problem.traced(strike=self.strike)

    def retarget(self, problem: OptionProblem) -> None:
        """Turn to a trade that differs in spots and strike alone, without compiling again."""
        self.problem = problem
        self.x0.assign(self.constant(problem.x0[None]))
        self.strike.assign(self.constant(problem.strike))

    def clock(self, values: Array, x: Tensor, steps: Tensor = None) -> Tensor:
        """A number for each grid time, repeated over the paths of x [time, path, ...]: [row, 1]."""
        chosen = at_steps(self.constant(values), steps)[: x.shape[0], None, None]
        return rows(chosen * tf.ones_like(x[:, :, :1]))

    def view(self, x: Tensor, steps: Tensor = None) -> View:
        """The view of x [time, path, state], at the first grid times or at `steps`."""
        t = self.clock(self.times, x, steps)
        return by_time(observe(self.traced(), t, rows(x)), x.shape[0])

    def discounts(self, x: Tensor) -> Tensor:
        """D_i, the value at t_i of one unit at t_{i+1}: [time, path], from the first n states."""
        t, h = self.clock(self.times, x), self.clock(np.diff(self.times), x)
        return by_time(self.problem.discount(t, h, rows(x))[:, 0], self.steps)

    def final_payoff(self, x: Tensor) -> Tensor:
        """G_n [path], from X [time + 1, path, state]."""
        return self.traced().payoff(self.constant(self.times[-1]), x[-1])[:, 0]

    def continuation(self, view: View, steps: Tensor = None) -> Tensor:
        """C_i [time, path]."""
        raise NotImplementedError

    def rights(self, payoffs: Tensor) -> Tensor:
        """Where exercise is allowed and pays, [time, path]. Today is decided on means instead."""
        allowed = self.exercisable[:-1] & (self.times[:-1] > 0)
        return tf.logical_and(allowed[:, None], payoffs > 0)

    def stops(self, x: Tensor, xi: Tensor, payoffs: Tensor) -> Tensor:
        """Whether the policy exercises: [time, path]."""
        return self.rights(payoffs[:-1]) & (payoffs[:-1] > self.continuation(self.view(x[:-1])))

    def stopping_dates(self, stops: Tensor, final_payoff: Tensor) -> Tensor:
        """The share of paths that are exercised at each grid time: [1, time + 1]."""
        stops = tf.concat([stops, final_payoff[None] > 0], axis=0)
        order = tf.range(self.steps + 1)[:, None]
        first = tf.reduce_min(tf.where(stops, order, self.steps + 1), axis=0)
        return tf.reduce_mean(like(first == order, final_payoff), axis=1)[None]

    def decide(self, view: View, step: Tensor, on_grid: Tensor) -> Columns:
        """`value` and `exercise` [row], for a view [1, row, ...] at grid index `step`."""
        payoff = tf.nn.relu(view.intrinsic[0])
        waiting = tf.nn.relu(self.continuation(view, tf.minimum(step, self.steps - 1)[None])[0])
        waiting *= like(step < self.steps, waiting)
        exercise = tf.gather(self.exercisable, step) & on_grid & (payoff > waiting)
        return {"value": tf.where(exercise, payoff, waiting), "exercise": exercise}
