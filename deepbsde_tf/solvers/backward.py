"""The backward deep BSDE method of Wang et al., as analysed by Gao, Gao, Hu and Zhu."""

import numpy as np

from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.problem import Paths, Problem, TracedBsde
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.solvers.deep_bsde.deep_bsde_method import DeepBsdeMethod
from deepbsde_tf.solvers.deep_bsde.deep_bsde_scheme import DeepBsdeScheme
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping import american
from deepbsde_tf.training.scheme import Columns
from deepbsde_tf.training.settings import Settings


class BackwardScheme(DeepBsdeScheme):
    """Y runs backward from g(X_T); Y_0 should be deterministic, so the loss is its variance."""

    centred = True

    @property
    def early(self) -> bool:
        return bool(self.exercisable[:-1].any())

    def values(self, problem: TracedBsde, paths: Paths, z: Tensor = None) -> Tensor:
        """The paper's recursion from Y_n = g(X_n), [time, path, value]:

            Y_i = Y_{i+1} + f(t_i, X_i, Y_{i+1}, Z_i) h - Z_i dW_i
            Y_i = max(Y_i, g(X_i))    on an exercise date

        An option's f = -r y is its `discounts`, 1 - r h under Euler steps. Y_{i+1} has moved with
        dW_i while X_i has not, which biases a driver that bends in y; the `hedged` input
        Y_{i+1} - Z_i dW_i takes that move out.
        """
        return self._recursion(problem, paths, z)[0]

    def waiting(self, problem: TracedBsde, paths: Paths) -> Tensor:
        return self._recursion(problem, paths, None)[1]

    def _recursion(self, problem: TracedBsde, paths: Paths, z: Tensor) -> tuple[Tensor, Tensor]:
        """Y_i after the maximum, and before it."""
        periods, hedged = (
            self.periods(problem, paths, z),
            self.architecture.driver_input == "hedged",
        )
        g = self._exercise_floor(problem, paths.x) if self.early else None
        if g is not None:
            periods["later g"] = tf.concat(
                [g[1:], tf.fill(g[:1].shape, self.constant(-np.inf))], axis=0
            )

        def floored(y: Tensor, g: Tensor) -> Tensor:
            return tf.maximum(y, g) if self.early else y

        def back(waiting: Tensor, at: Columns) -> Tensor:
            y = floored(waiting, at.get("later g"))
            f_h = self.f_h(problem, at, y - at["z_dw"] if hedged else y)
            return at["cash"] + at["discounts"] * y + f_h - at["z_dw"]

        waiting = tf.scan(back, periods, problem.terminal(paths.x[-1]), reverse=True)
        return floored(waiting, g), waiting

    def _exercise_floor(self, problem: TracedBsde, x: Tensor) -> Tensor:
        """g(X_i) on exercise dates and minus infinity between them: [time, path, 1]."""
        dates = np.flatnonzero(self.exercisable[:-1])
        g = problem.exercise_values(tf.gather(x, dates), dates)[..., None]
        g = tf.nn.relu(g) if problem.never_negative else g
        padded = tf.concat([g, tf.fill(tf.shape(g[:1]), self.constant(-np.inf))], axis=0)
        source = np.where(self.exercisable, self.exercisable.cumsum() - 1, len(dates))
        return tf.gather(padded, source[:-1])

    def estimates(self, problem: TracedBsde, x0: Tensor, xi: Tensor) -> Tensor:
        return self.values(problem, problem.simulate(x0, xi))[0]

    def outcome(self, problem: TracedBsde, paths: Paths, z: Tensor) -> Tensor:
        return self.values(problem, paths, z)[0]

    def implied_y0(self, problem: TracedBsde, paths: Paths, z: Tensor) -> Tensor:
        return self.outcome(problem, paths, z)

    def initial_values(self, xi: Tensor) -> Tensor:
        problem = self.traced()
        return self.estimates(problem, problem.x0[None], xi)

    def centre(self, xi: Tensor) -> Tensor:
        return tf.reduce_mean(self.initial_values(self.training_noise(xi)), axis=0)

    def recursion_loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """Var[Y_0] = E[(Y_0 - centre)^2]. Without a `centre`, these paths are the whole batch."""
        xi = self.training_noise(xi)
        if self.by_gradients:
            objective, y0 = self.gradient_loss(xi)
        else:
            problem, paths, z, penalty = self.training_paths(xi)
            y0 = self.values(problem, paths, z)[0]
        mean = tf.reduce_mean(y0, axis=0)
        variance = tf.reduce_mean(tf.square(y0 - (mean if centre is None else centre)), axis=0)
        if not self.by_gradients:
            objective = tf.reduce_sum(variance / tf.square(self.unit)) + penalty
        return {"objective": objective, "loss": tf.reduce_sum(variance), "price": mean[0]}

    def stops(self, problem: TracedBsde, paths: Paths, margin: Tensor = 0.0) -> Tensor:
        """The dates on which the recursion's `max` takes the payoff."""
        if not self.early:
            return super().stops(problem, paths)
        return self.values(problem, paths) <= self._exercise_floor(problem, paths.x)


class Backward(DeepBsdeMethod):
    """Wang, Chen, Sudjianto, Liu and Shen, arXiv:1807.06622, as Gao, Gao, Hu and Zhu write it in
    arXiv:2210.04118.
    """

    name = "backward"
    scheme = BackwardScheme

    def check(self, problem: Problem, settings: Settings) -> None:
        super().check(problem, settings)
        if american.is_american(problem) or getattr(problem, "is_american", False):
            raise InputError(
                "method: backward's upward bias would spoil the extrapolation to american "
                "exercise; use bracket, or state the dates of exercise"
            )
        if not isinstance(problem, ResolvedTrade) or not problem.has_choice:
            return
        if problem.contract.issuer_decides or problem.rights > 1:
            case = "an issuer's call" if problem.contract.issuer_decides else "several rights"
            raise InputError(
                f"method: backward's recursion has one right, the holder's, and so cannot price "
                f"{case}; use bracket or lsm"
            )

    def qualify(self, scheme: DeepBsdeScheme, result: Result) -> None:
        if not scheme.exercisable[:-1].any():
            return
        if not scheme.problem.linear:
            result.warnings.append(
                "Early exercise biases the backward price high, but under a nonlinear driver it "
                "is not a proven bound. The bracket method gives both sides."
            )
            return
        result.upper, result.upper_std_error = result.price, result.std_error
        result.interval = (None, result.interval[1])
        result.warnings.append(
            "With early exercise the backward price is an upper bound, biased high by a term "
            "that shrinks like the square root of the step. The bracket method gives both sides."
        )
