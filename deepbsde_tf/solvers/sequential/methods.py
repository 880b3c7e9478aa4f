"""The sequential schemes as methods: their defaults and their refusals."""

from typing import ClassVar

import numpy as np

from deepbsde_tf.core.backend import is_loaded, keras
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.solvers.compiled_scheme import CompiledScheme
from deepbsde_tf.solvers.deep_bsde.methods import stops_early
from deepbsde_tf.solvers.method import FEW_STATES
from deepbsde_tf.solvers.own_method import PlainMethod
from deepbsde_tf.solvers.sequential.dbdp import Dbdp
from deepbsde_tf.solvers.sequential.deep_splitting import DeepSplitting
from deepbsde_tf.solvers.sequential.mdbdp import Mdbdp
from deepbsde_tf.training.settings import OWN, Settings

_OF_A_STAGE, _OF_ALL = (100, 300), 6000  # Iterations: the range of a stage's, and the usual sum.


class SequentialMethod(PlainMethod):
    """`iterations` counts those of all stages together."""

    takes_obstacles: ClassVar[bool] = False

    def check(self, problem: Problem, settings: Settings) -> None:
        super().check(problem, settings)
        if stops_early(problem) and not self.takes_obstacles:
            raise InputError(f"method: {self.name} takes no early exercise; use dbdp or bracket")
        if stated := [name for name in ("driver_input", "substeps") if getattr(settings, name)]:
            raise InputError(f"{stated[0]}: is no setting of {self.name}; leave it out")
        if is_loaded() and isinstance(settings.network, keras.Model):
            raise InputError(
                f"network: {self.name} fits a model for each date; pass a function of (inputs, "
                "outputs) that makes one"
            )

    def defaults(self, problem: Problem, settings: Settings, steps: int) -> Keys:
        return {
            "network": OWN if callable(settings.network) else "paper",
            "iterations": steps * int(np.clip(_OF_ALL // steps, *_OF_A_STAGE)),
            "batch_size": 128 if len(problem.x0) > FEW_STATES else 256,
            "hidden": (32, 32),
            "learning_rate": (0.01,),
        }


class DbdpMethod(SequentialMethod):
    name = "dbdp"
    scheme = CompiledScheme.for_kind(Dbdp)
    takes_obstacles = True


class MdbdpMethod(SequentialMethod):
    name = "mdbdp"
    scheme = CompiledScheme.for_kind(Mdbdp)


class DeepSplittingMethod(SequentialMethod):
    name = "deep-splitting"
    scheme = CompiledScheme.for_kind(DeepSplitting)
