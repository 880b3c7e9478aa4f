"""Settings with their defaults filled in."""

import enum
from dataclasses import dataclass

from deepbsde_tf.core.backend import Model
from deepbsde_tf.training.settings import ADDITIONS, OWN, Settings

# On the kernel's paths, a tolerance from here up is met before XLA has made good its compiling.
_LOOSE = 7e-4


class Route(enum.StrEnum):
    """How a run comes by its price. It is chosen once, with the plan."""

    GRID = "grid"  # by finite differences; networks wait until they are asked
    SOBOL = "sobol"  # by the kernel alone, on Sobol points; likewise
    KERNEL = "kernel"  # by networks or a regression, on the kernel's paths
    WALK = "walk"  # all in TensorFlow: a user's code, equations, the paper's methods, a cluster


@dataclass(frozen=True, eq=False)
class Own:
    """The parts of a method that a user brings. Code that holds any is never shared."""

    network: Model  # a function of (inputs, outputs) or a model; else a name, or None
    optimizer: object
    may_stack: bool
    scheme: type | None
    seed: int


@dataclass(frozen=True)
class Architecture:
    """All that compiled code knows of a plan."""

    hidden: tuple[int, ...]
    log_inputs: bool
    network: str
    driver_input: str
    learns_value: bool
    dtype: str
    uses_kernel_paths: bool  # the kernel makes the paths
    is_brief: bool  # the run is too short to pay for compiling its networks
    without: tuple[str, ...]
    own: Own | None

    def has(self, addition: str) -> bool:
        assert addition in ADDITIONS
        return addition not in self.without


@dataclass(frozen=True)
class Plan:
    """Settings with their defaults filled in. `paths` stays None where a pilot run decides."""

    settings: Settings
    method: str
    steps: int
    iterations: int
    batch_size: int
    hidden: tuple[int, ...]
    learning_rate: tuple[float, ...]
    time_limit: float
    euler: bool
    model_steps: int = 0  # no substep is longer than the term over this
    log_inputs: bool = False  # of the paper's networks
    network: str = "paper"
    driver_input: str = "paper"
    learns_value: bool = False  # beside Z, in a network that no recursion reads
    may_stack: bool = True  # the optimizer trains a user's models alike, stacked or not
    values_from_price: bool = False  # today's values are shifted, so that x0's is the price
    route: Route = Route.WALK

    @property
    def trains(self) -> bool:
        return self.route in (Route.KERNEL, Route.WALK)

    @property
    def architecture(self) -> Architecture:
        settings, own = self.settings, None
        if OWN in (self.network, self.method) or settings.optimizer or settings.callbacks:
            scheme = settings.method if self.method == OWN else None
            own = Own(settings.network, settings.optimizer, self.may_stack, scheme, settings.seed)
        choices = self.hidden, self.log_inputs, self.network, self.driver_input, self.learns_value
        by_kernel = self.route is not Route.WALK
        is_brief = by_kernel and (settings.tolerance or 0) >= _LOOSE
        return Architecture(*choices, settings.dtype, by_kernel, is_brief, settings.without, own)
