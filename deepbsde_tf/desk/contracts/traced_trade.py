"""A market with a contract, as compiled code sees them."""

import dataclasses
from dataclasses import dataclass
from typing import Self, cast

from deepbsde_tf.core.backend import Tensor, tf
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.solvers.stopping.claim import column
from deepbsde_tf.solvers.stopping.traced import TracedStopping


@dataclass(frozen=True, kw_only=True, eq=False)
class TracedTrade(TracedStopping):
    """f = 0, unless borrowing has its own rate. Its parameters can be bumped for Greeks."""

    ageing: Tensor  # [substep + 1]: how far each end moves as today does, while all dates stay
    bump_shapes: dict[str, tuple[int, ...]]  # the first-order Greeks beyond delta
    funding_spread: Tensor

    @property
    def market(self) -> Market:
        return cast(Market, self.walk.dynamics)

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Self, Tensor]:
        """The trade and its start [path, state], with `bumps` added to their parameters."""
        walk, clock = self.walk, self.clock
        of_market = {name: bump for name, bump in bumps.items() if name != "theta"}
        if of_market:
            market, start = self.market.bumped(x0[:, : self.size], of_market)
            walk = dataclasses.replace(walk, dynamics=market)
            x0 = tf.concat([start, x0[:, self.size :]], axis=1)
        if "theta" in bumps:
            later = bumps["theta"] * self.ageing
            clock = clock | {"t": clock["t"] + later[:-1], "h": clock["h"] + later[1:] - later[:-1]}
        return dataclasses.replace(self, walk=walk, clock=clock), x0

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """(R - r) (stock held - y)^+."""
        stock = tf.reduce_sum(self.gradient(t, x, z) * x[:, None, : self.size], axis=2)
        return self.funding_spread * tf.nn.relu(stock - y)

    def whole_driver(self, t: Tensor, h: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        discount = column("discount", self.market.discount(t, h, self.walk.own_state(x)), x)
        interest = tf.math.log(discount)[:, None] / h * y
        return interest if self.linear else interest + self.driver(t, x, y, z)

    def hedge(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor | None:
        return self.gradient(t, x, z)[:, 0, : self.assets]
