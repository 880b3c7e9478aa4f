"""The one training loop."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np

from deepbsde_tf.core.axes import each, leaves, with_leaves
from deepbsde_tf.core.backend import Model, Nest, Tensor, compiled, graph, tf
from deepbsde_tf.core.errors import RunError
from deepbsde_tf.training.checkpoint import TrainingState
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.memory import training_chunk
from deepbsde_tf.training.optimizers import InKeras, Layers
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.streams import Stream
from deepbsde_tf.training.threads import side_by_side

_BLOWN_UP = 1e8  # times the first loss
_BLOCK = 10  # iterations between looks at the loss, the clock and the learning rate
# Batches that are used more than once take turns, so many at a time and within this memory.
_WINDOW, _WINDOW_BYTES = 16, 2**25
_STAGE_KEYS = 2**44  # random keys set aside for each stage


class Trainer:
    """Descends a scheme's loss, over a batch that is split into chunks and among replicas."""

    def __init__(self, scheme: Scheme, cluster: Cluster, batch_size: int) -> None:
        self.scheme, self.cluster = scheme, cluster
        share, problem = math.ceil(batch_size / cluster.replicas), scheme.outline
        self.chunks = math.ceil(
            share / training_chunk(scheme.plan, problem.state_dim, problem.draws)
        )
        self.chunks = max(self.chunks, scheme.side_by_side if share >= 4 else 1)
        self.pairs = math.ceil(share / self.chunks / 2)
        self.parts = self.chunks * cluster.replicas
        self.layers, self._input_bytes = scheme.layers(), 1  # `input` measures those.
        with cluster.scope():
            own = scheme.architecture.own and scheme.architecture.own.optimizer
            self.optimizer = InKeras(self.layers, own) if own else scheme.optimizer()
        as_function = compiled if scheme.compiles else graph
        self._centre = as_function(scheme.centre)
        self._chunk_gradients = as_function(self._differentiate)
        # Under a strategy the optimizer sums over replicas, which XLA cannot compile.
        by_xla = self.optimizer.worth_compiling and not cluster.distributed
        self._apply = compiled(self._update) if by_xla else self._update
        self.step, self._traced = cluster.summed(self._replica_step), False

    @classmethod
    def of(cls, scheme: Scheme, run: Run, batch_size: int) -> "Trainer":
        name = "trainer", batch_size, scheme.way_of_training
        return scheme.program(name, lambda: cls(scheme, run.cluster, batch_size))

    def trace(self, run: Run) -> None:
        if not self._traced and not self.cluster.distributed:
            name = "step", self.chunks, self.pairs, self.scheme.way_of_training
            tensors = [tf.constant(0.0), *self.input(self._key(run, 0, 0))]
            self.step = self.scheme.trace(name, self.step, tensors, self.optimizer.variables)
        self._traced = True

    def input(self, key: Tensor) -> list[Tensor]:
        """What a step takes: the paths, if the kernel makes them, or else their key."""
        if not self.scheme.architecture.uses_kernel_paths:
            return [key]
        sample = self.scheme.training_sample(key, self.pairs * self.chunks)
        self._structure = each(lambda _: 0, sample)
        self._input_bytes = sum(array.nbytes for array in leaves(sample))
        return [tf.constant(array) for array in leaves(sample)]

    def _inputs(
        self, key: Callable[[int], Tensor], iterations: Sequence[int]
    ) -> Iterator[list[Tensor]]:
        """The kernel works ahead of the optimizer. Costly paths are trained on more than once."""
        if not self.scheme.architecture.uses_kernel_paths:
            return (self.input(key(index)) for index in iterations)
        window = min(_WINDOW, _WINDOW_BYTES // self._input_bytes)
        epochs = self.scheme.epochs if window > 1 else 1
        drawn = lru_cache(window if epochs > 1 else 0)(lambda index: self.input(key(index)))
        if epochs > 1:
            iterations = [i - i % (window * epochs) + i % window for i in iterations]
        return side_by_side(drawn, iterations, threads=1)

    def _sample(self, given: Sequence[Tensor], index: Tensor) -> Nest:
        """One chunk of this replica's, from a step's input."""
        if not self.scheme.architecture.uses_kernel_paths:
            part = index * self.cluster.replicas + self.cluster.replica()
            return self.scheme.training_sample(given[0] + part * [0, 1], self.pairs)
        by_chunk = (tf.reshape(x, [x.shape[0], self.chunks, -1, *x.shape[2:]]) for x in given)
        return with_leaves(self._structure, (tf.gather(x, index, axis=1) for x in by_chunk))

    def _differentiate(self, xi: Nest, centre: Tensor) -> tuple[Layers, Columns]:
        sources = [[variable.value for variable in layer] for layer in self.layers]
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(sources)
            report = self.scheme.loss(xi, centre)
            report = {name: value / self.parts for name, value in report.items()}
            objective = self.optimizer.scale_loss(report.pop("objective"))
        return tape.gradient(objective, sources, unconnected_gradients="zero"), report

    def _update(self, gradients: Layers, rate: Tensor) -> None:
        blend = self.scheme.blend() if self.scheme.architecture.has("blending") else None

        def blended(layer: list[Tensor]) -> list[Tensor]:
            is_by_date = blend is not None and layer[0].shape.rank == 3 and layer[0].shape[0] > 1
            return [tf.tensordot(blend, each, axes=1) for each in layer] if is_by_date else layer

        self.optimizer.apply(list(map(blended, gradients)), rate)

    def _sum_over_chunks(self, given: Sequence[Tensor], function: Callable[[Nest], Nest]) -> Nest:
        """Add up function(sample) over this replica's chunks of antithetic paths."""

        def on_chunk(index: Tensor) -> Nest:
            return function(self._sample(given, index))

        def add(index: Tensor, total: Nest) -> tuple[Tensor, Nest]:
            return index + 1, tf.nest.map_structure(tf.add, total, on_chunk(index))

        start = (tf.constant(1, tf.int64), on_chunk(tf.constant(0, tf.int64)))
        if self.chunks == 1:
            return start[1]
        if self.chunks == self.scheme.side_by_side:  # outside a loop, they run at the same time
            return add(*start)[1]
        return tf.while_loop(lambda i, _: i < self.chunks, add, start, parallel_iterations=1)[1]

    def gradients(self, *given: Tensor) -> tuple[Layers, Columns]:
        """This replica's share of the whole batch's gradient and history scalars."""
        centre = None
        if self.scheme.centred and self.parts > 1:
            centre = self._sum_over_chunks(given, self._centre) / self.parts
            centre = tf.distribute.get_replica_context().all_reduce("SUM", centre)
        return self._sum_over_chunks(given, lambda xi: self._chunk_gradients(xi, centre))

    def _replica_step(self, rate: Tensor, *given: Tensor) -> Columns:
        gradients, report = self.gradients(*given)
        self._apply(gradients, rate)
        return report

    def _key(self, run: Run, stage: int, iteration: int) -> Tensor:
        """Paths depend on the seed, the stage and the iteration alone, so a run can resume."""
        return run.key(Stream.TRAINING, stage * _STAGE_KEYS + iteration * self.parts)

    def fit(self, run: Run, stage: int, iterations: int, deadline: float, damping: float) -> None:
        """Train one stage, from the checkpoint if that lies within it.

        The learning rate is the plan's times `damping`. If the stage would end after `deadline`,
        its schedule is shortened to fit.
        """
        done, planned = self._begin(run, stage), iterations
        first, clock = done, run.elapsed()
        inputs = self._inputs(partial(self._key, run, stage), range(done, planned))
        listeners = self._listeners(run, iterations)
        while done < iterations:
            count = min(_BLOCK, iterations - done)
            rate = tf.constant(damping * _learning_rate(run, done, iterations))
            block = itertools.islice(inputs, count)
            if listeners is None:
                self._record(run, [self.step(rate, *given) for given in block])
            else:
                self._epoch(run, listeners, rate, block)
            self.optimizer.review()
            done += count
            self.scheme.review(run.key(Stream.DIAGNOSIS, done), done)
            run.progress("training", done, iterations)
            now = run.elapsed()
            if done - first <= _BLOCK:
                first_block, clock = done, now  # this block paid for compiling
                iterations = done if now > deadline else iterations
            elif deadline < math.inf:
                affordable = (deadline - now) * (done - first_block) / (now - clock)
                iterations = min(planned, done + max(int(affordable), 0))
            if listeners is not None and listeners.model.stop_training:
                done = planned
            if run.checkpoint.due() or done >= iterations:
                self._save(run, stage, done)
        self.optimizer.finish()
        if listeners is not None:
            listeners.on_train_end({name: values[-1] for name, values in run.history.items()})
        if not all(
            np.isfinite(variable.numpy()).all() for layer in self.layers for variable in layer
        ):
            raise _divergence(run)
        # A driver feeds the networks' errors back to them, and those need not overflow.
        first_loss, *later = run.history.get("loss", [0.0])
        if not self.scheme.outline.linear and np.median(later or [0]) > _BLOWN_UP * first_loss > 0:
            raise _divergence(run, "has blown up")
        run.cut_short |= done < planned

    def _listeners(self, run: Run, iterations: int) -> Model:
        """The user's callbacks, once they have been told that training begins; or None."""
        if not run.plan.settings.callbacks:
            return None
        from deepbsde_tf.training.callbacks import listening  # loads TensorFlow

        sizes = {"epochs": math.ceil(iterations / _BLOCK), "steps": _BLOCK}
        return listening(run, self.scheme, self.optimizer, **sizes)

    def _epoch(
        self, run: Run, listeners: Model, rate: Tensor, block: Iterable[list[Tensor]]
    ) -> None:
        epoch, reports = len(run.history.get("loss", ())), []
        listeners.model.propose_rate(float(rate))
        listeners.on_epoch_begin(epoch)
        for batch, given in enumerate(block):
            listeners.on_train_batch_begin(batch)
            reports.append(self.step(tf.constant(listeners.model.rate), *given))
            listeners.on_train_batch_end(batch, {k: float(v) for k, v in reports[-1].items()})
            if listeners.model.stop_training:
                break
        self._record(run, reports)
        listeners.on_epoch_end(epoch, {name: run.history[name][-1] for name in reports[0]})

    def _begin(self, run: Run, stage: int) -> int:
        """Reset the optimizer or restore the checkpoint; return the iterations that are done."""
        saved = run.checkpoint.saved
        if saved is not None and saved.stage == stage:
            self.scheme.restore(saved.weights)
            for variable, value in zip(self.optimizer.variables, saved.optimizer, strict=True):
                variable.assign(value)
            run.history = saved.history
            return saved.iteration
        self.optimizer.reset()
        return 0

    def _save(self, run: Run, stage: int, done: int) -> None:
        if run.checkpoint.folder is not None and self.cluster.is_chief:
            optimizer = [variable.numpy() for variable in self.optimizer.variables]
            state = TrainingState(stage, done, self.scheme.weights(), optimizer, run.history)
            run.checkpoint.write(state)

    def _record(self, run: Run, reports: list[Columns]) -> None:
        row = {name: float(np.mean([r[name].numpy() for r in reports])) for name in reports[0]}
        row["iteration"] = run.history.get("iteration", [0])[-1] + len(reports)
        row["steps"] = self.scheme.steps
        for name, value in row.items():
            run.history.setdefault(name, []).append(value)
        if not math.isfinite(row["loss"]):
            raise _divergence(run)


def _learning_rate(run: Run, done: int, iterations: int) -> float:
    """Piecewise constant if boundaries are given; else a short warm-up and a cosine decay."""
    rates, boundaries = run.plan.learning_rate, run.plan.settings.learning_rate_boundaries
    if boundaries is not None:
        return rates[int(np.searchsorted(boundaries, done, side="right"))]
    if not run.plan.architecture.has("schedule"):
        return rates[0]
    warm_up = min(1.0, (done + _BLOCK) / (3 * _BLOCK))
    return rates[0] * warm_up * (0.001 + 0.4995 * (1 + math.cos(math.pi * done / iterations)))


def _divergence(run: Run, sign: str = "is not finite") -> RunError:
    own = run.plan.settings.optimizer is not None
    rate = (
        "your optimizer's learning rate"
        if own
        else f"learning_rate (now {run.plan.learning_rate[0]:g})"
    )
    return RunError(
        f"training diverged: the loss {sign} by iteration {run.history['iteration'][-1]}. "
        f"Lower {rate}, use more steps or dtype "
        "float64, and check that the payoff or equation is finite on every path"
    )
