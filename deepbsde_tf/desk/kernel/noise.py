"""Standard normal numbers for each substep: random, from Sobol points, or those of a finer grid."""

import bisect
import itertools
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.recorded.values import Value, literal, product
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.program import stages
from deepbsde_tf.desk.kernel.program.executable import Draw
from deepbsde_tf.desk.kernel.program.stages import Call, Stage, carried
from deepbsde_tf.desk.kernel.recording import by_kind
from deepbsde_tf.desk.kernel.sobol import scramble
from deepbsde_tf.solvers.stopping.claim import Terms
from deepbsde_tf.training.streams import Key

_MOST_NODES, _MOST_DIMENSIONS = 32, 256  # later coordinates gain little over random numbers
_STRETCH, _STRETCHED_COLUMNS = 0.08, 3  # One path in a thousand then ends beyond six deviations.
LIKELIHOOD = "likelihood"


class Noise(NamedTuple):
    """For each substep, the calls after which `xi` is its noise. Index 0 is left to the start."""

    calls: Sequence[Sequence[Call]]
    width: int
    dimensions: int = 0  # of the Sobol points
    marks: int = 0  # The width of the marks of jumps, which follow W's `width` numbers in `xi`.
    is_stretched: bool = False  # The first substep's calls then carry each path's `LIKELIHOOD`.

    @property
    def xi(self) -> Value:
        if not self.marks:
            return carried("xi", self.width)
        return ops.concat([carried("shocks of W", self.width), carried("marks", self.marks)])

    def draw(self, key: Key, first: int = 0) -> Draw:
        """Each key has a scramble of its own."""
        return Draw(*key, first, scramble(self.dimensions, key) if self.dimensions else None)

    def joined(self) -> "Noise":
        """Of the same Brownian paths and jumps, on a grid with each two equal substeps made one."""
        keep, both = (
            Call(Stage({"first half": self.xi})),
            carried("first half", self.xi.width) + self.xi,
        )
        shocks, marks = both[:, : self.width] * 0.5**0.5, both[:, self.width :]
        join = Call(
            Stage({"shocks of W": shocks, "marks": marks} if self.marks else {"xi": shocks})
        )
        pairs = zip(self.calls[::2], self.calls[1::2], strict=True)
        return self._replace(calls=[[*one, keep, *other, join] for one, other in pairs])


def random_noise(trade: ResolvedTrade, fine: Array) -> Noise:
    stage = Stage({"xi": stages.random_normals(trade.random_dim)})
    calls = [[Call(stage, date=index)] for index in range(1, len(fine))]
    return _with_jumps(trade, fine, Noise(calls, trade.noise_dim))


def _with_jumps(trade: ResolvedTrade, fine: Array, noise: Noise) -> Noise:
    """Turn each substep's normal numbers beyond those of W into the marks of its jumps."""
    if trade.random_dim == noise.width:
        return noise
    normals = carried("xi", trade.random_dim)
    marks = trade.market.drawn_jumps(np.diff(fine)[:, None], normals[:, noise.width :])
    stage = Stage({"shocks of W": normals[:, : noise.width], "marks": marks})
    calls = [[*drawing, Call(stage, row)] for row, drawing in enumerate(noise.calls)]
    return noise._replace(calls=calls, marks=marks.width)


def sobol_noise(trade: ResolvedTrade, fine: Array, stretched: bool = False) -> Noise:
    """A Brownian bridge. The points set the path at its most telling times, the nodes, along the
    principal components of the assets. Random numbers fill in between.

    With `stretched`, the path's end is drawn with heavy tails, for payoffs that are seldom reached.
    """
    width = trade.random_dim
    count = int(np.clip(_MOST_DIMENSIONS // width, 1, _MOST_NODES))
    nodes = _halving_order(fine, trade.key_dates)[:count]
    ends = np.array([0, *sorted(nodes)])
    gaps = np.searchsorted(ends, np.arange(1, len(fine))) - 1
    h, left = np.diff(fine), fine[ends[gaps + 1]] - fine[:-1]

    def fill(terms: Terms) -> Stage:
        """`rest` is how far the path has yet to go to the next node."""
        rest = stages.kept(0, width) if terms["opens"] else carried("rest", width)
        h, left = terms["h"][:, None], terms["left"][:, None]
        if terms["closes"]:
            return Stage({"xi": rest * h**-0.5})
        xi = rest * (h**0.5 / left) + stages.random_normals(width) * np.sqrt(1 - h / left)
        return Stage({"xi": xi, "rest": rest - xi * h**0.5})

    places = np.arange(len(h))
    flags = {"opens": places == ends[gaps], "closes": places + 1 == ends[gaps + 1]}
    # Random numbers are counted from maturity, so that the next day's paths have most of them.
    calls = [
        [Call(call.stage, call.row, len(h) - place, gap * width)]
        for place, (call, gap) in enumerate(
            zip(by_kind({"h": h, "left": left, **flags}, fill), gaps.tolist(), strict=True)
        )
    ]
    calls[0].insert(0, Call(_moves_between(nodes, fine, _components(trade), stretched)))
    noise = Noise(calls, trade.noise_dim, len(nodes) * width, is_stretched=stretched)
    return _with_jumps(trade, fine, noise)


def _stretched(z: Value) -> tuple[Value, Value]:
    """Return z + c z^3 in the leading columns of normal numbers, and the likelihood ratio [row]."""
    leading, rest = z[:, :_STRETCHED_COLUMNS], z[:, _STRETCHED_COLUMNS:]
    cubic = _STRETCH * leading * leading
    far = leading * (1 + cubic)
    logarithm = ops.log1p(3 * cubic) - 0.5 * (far * far - leading * leading)
    return ops.concat([far, rest]), ops.exp(ops.last_sum(logarithm))


def _moves_between(nodes: list[int], times: Array, components: Array, stretched: bool) -> Stage:
    """It keeps the Brownian move from each node to the next."""
    width, known = len(components), [0]
    path, ratios = {0: literal(0, width, 2)}, {}
    for rank, node in enumerate(nodes):
        place = bisect.bisect(known, node)
        since, mean = float(times[node] - times[known[place - 1]]), path[known[place - 1]]
        if place < len(known):
            share = since / float(times[known[place]] - times[known[place - 1]])
            mean, since = mean + (path[known[place]] - mean) * share, since * (1 - share)
        z = stages.sobol_normals(rank * width, width)
        if stretched and rank == 0:
            z, ratios[LIKELIHOOD] = _stretched(z)
        path[node] = mean + (z if width == 1 else product(z, components.T)) * since**0.5
        known.insert(place, node)
    pairs = enumerate(itertools.pairwise(known))
    return Stage(ratios, kept={gap * width: path[end] - path[start] for gap, (start, end) in pairs})


def _components(trade: ResolvedTrade) -> Array:
    """[noise, component], the largest first."""
    loadings = trade.market.loadings()
    loadings = np.eye(trade.noise_dim) if loadings is None else np.asarray(loadings)
    common = loadings.sum(axis=0)  # where components tie, that of all assets together leads
    spread = loadings.T @ loadings + 1e-3 * np.outer(common, common) / trade.noise_dim
    components = np.eye(trade.random_dim)  # The numbers of jumps follow as they are.
    components[: trade.noise_dim, : trade.noise_dim] = np.linalg.eigh(spread)[1][:, ::-1]
    return components


def _halving_order(times: Array, key_dates: Array) -> list[int]:
    """Indices of `times`: the last, then the key dates, then the rest; each halves a gap."""
    is_key = np.zeros(len(times) + 1, bool)
    is_key[np.searchsorted(times, key_dates)] = True
    order, gaps, later = [len(times) - 1], deque([(0, len(times) - 1)]), deque[tuple[int, int]]()
    while (gaps or later) and len(order) < _MOST_NODES:
        plain = not gaps
        start, end = (gaps or later).popleft()
        inside = np.arange(start + 1, end)
        if not plain and not is_key[inside].any():
            later.append((start, end))
        elif len(inside):
            inside = inside if plain else inside[is_key[inside]]
            middle = inside[np.abs(times[inside] - (times[start] + times[end]) / 2).argmin()]
            order.append(int(middle))
            (later if plain else gaps).extend([(start, middle), (middle, end)])
    return order
