"""Run by a test as each of two workers: store the gradient of one batch."""

import sys

import numpy as np

from deepbsde_tf.core.backend import tf
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.solvers.registry import METHODS, make_plan
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.settings import Settings
from deepbsde_tf.training.trainer import Trainer
from deepbsde_tf.training.workers import strategy_from_environment
from tests.helpers import begin, flat, put


def scheme_on(cluster):
    problem = ResolvedTrade(*put(4))
    # The value network takes the first paths of each worker, and so other ones than one process.
    settings = Settings(method="backward", steps=4, dtype="float64", without="value-network")
    plan = make_plan(problem, settings)
    with cluster.scope():
        scheme = METHODS["backward"].scheme.of(
            problem.on_grid(problem.grid(4), dtype="float64"), plan
        )
    begin(scheme)
    return scheme


if __name__ == "__main__":
    workers = Cluster(strategy_from_environment())
    trainer = Trainer(scheme_on(workers), workers, 64)
    gradients, report = workers.summed(trainer.gradients)(tf.constant([5, 0], tf.int64))
    if workers.is_chief:
        np.savez(sys.argv[1], *flat(gradients), loss=report["loss"])
