"""What a model needs in order to take `jumps`."""

from functools import cached_property
from typing import Annotated

from pydantic import PlainValidator

from deepbsde_tf.core.backend import Tensor
from deepbsde_tf.core.reuse.numeric import Numbers
from deepbsde_tf.desk.markets.equities import ForwardModel
from deepbsde_tf.desk.markets.jumps import JumpLaw, Jumps, as_jumps


class Jumping(ForwardModel):
    """A model whose step is proportional to its prices, so that a jump can come before it."""

    jumps: Annotated[tuple[Jumps, ...] | None, PlainValidator(as_jumps)] = None

    @cached_property
    def jump_law(self) -> JumpLaw | None:
        return JumpLaw.of(self.jumps, self.asset_count())

    @property
    def _law(self) -> JumpLaw:
        assert self.jump_law is not None
        return self.jump_law

    def numbers(self) -> Numbers:
        return super().numbers() | {"jump_law": self.jump_law}

    def jump_noise(self) -> int:
        return 0 if self.jump_law is None else self.jump_law.noise()

    def fewest_steps(self, maturity: float) -> int:
        return 0 if self.jump_law is None else self.jump_law.fewest_steps(maturity)

    def drawn_jumps(self, h: Tensor, normals: Tensor) -> Tensor:
        return self._law.drawn(h, normals)

    def jump_rates(self) -> Tensor:
        return self._law.rates

    def jumped(self, h: Tensor, x: Tensor, marks: Tensor) -> Tensor:
        return self._law.jumped(h, x, marks)
