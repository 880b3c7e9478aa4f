"""The backward deep BSDE scheme of Wang et al., as analysed by Gao, Gao, Hu and Zhu."""

from deepbsde_tf._backend import Tensor, tf
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.methods.deep_bsde import DeepBsdeScheme


class BackwardScheme(DeepBsdeScheme):
    """Y runs backward from g(X_T); Y_0 should be deterministic, so the loss is its variance."""

    centred = True

    def initial_values(self, xi: Tensor) -> Tensor:
        x = self.paths(xi)
        return self.run_y(self.terminal(x), x, xi, backward=True)[0]

    def centre(self, xi: Tensor) -> Tensor:
        return tf.reduce_mean(self.initial_values(xi), axis=0)

    def loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """Var[Y_0] = E[(Y_0 - centre)^2]. Without a `centre`, these paths are the whole batch."""
        y0 = self.initial_values(xi)
        mean = tf.reduce_mean(y0, axis=0)
        variance = tf.reduce_mean(tf.square(y0 - (mean if centre is None else centre)), axis=0)
        objective = tf.reduce_sum(variance / tf.square(self.spread))
        return {"objective": objective, "loss": tf.reduce_sum(variance), "price": mean[0]}
