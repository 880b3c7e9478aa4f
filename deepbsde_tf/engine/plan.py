"""Settings with their defaults filled in."""

from dataclasses import dataclass

from deepbsde_tf.engine.settings import Settings


@dataclass(frozen=True)
class Architecture:
    """All that compiled code knows of a plan."""

    hidden: tuple[int, ...]
    log_inputs: bool
    network: str
    driver_input: str
    learns_value: bool
    dtype: str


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
    padded: bool = False  # compiled in a shape that other schedules share
    untrained: bool = False  # priced on Sobol points; the networks wait until they are asked

    @property
    def architecture(self) -> Architecture:
        choices = self.hidden, self.log_inputs, self.network, self.driver_input, self.learns_value
        return Architecture(*choices, self.settings.dtype)
