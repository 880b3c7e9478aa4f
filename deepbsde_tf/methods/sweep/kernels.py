"""The compiled code of sweeps. Each function is traced once for a shape and a number of paths."""

import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from deepbsde_tf._backend import Function, Nest, Tensor, compiled, graph, tf
from deepbsde_tf.engine.sobol import Bridge, bridged
from deepbsde_tf.methods.policy import PolicyScheme
from deepbsde_tf.options.contract import Ramped
from deepbsde_tf.reuse.programs import Programs
from deepbsde_tf.simulation.features import features_of
from deepbsde_tf.simulation.ledger import BLOCK, Block, Booked, Bookkeeper, Ledger

_COLUMNS = len(Ledger._fields)
_tracing = threading.RLock()


class Step(NamedTuple):
    """A block as it begins. Its `xi` is that of the whole path."""

    ledger: Ledger
    block: Block


class Kernels(Programs[Bookkeeper]):
    def forward(self, step: Step) -> Booked:
        flat = self._on_block("forward", Bookkeeper.forward, step)(*tf.nest.flatten(step))
        return Booked(Ledger(*flat[:_COLUMNS]), *flat[_COLUMNS:])

    def backward(
        self, step: Step, later: Ledger, shapes: dict[str, tuple[int, ...]]
    ) -> tuple[Ledger, Tensor]:
        def backward(keeper: Bookkeeper, *given: Nest) -> Nest:
            return dataclasses.replace(keeper, bump_shapes=shapes).backward(*given)

        program = self._on_block(("backward", *shapes), backward, step, later)
        *slopes, total = program(*tf.nest.flatten((step, later)))
        return Ledger(*slopes), total

    def forward_many(
        self, first: Step, blocks: Nest, bridge: Bridge, points: Tensor, key: Tensor
    ) -> Nest:
        """All `blocks` (rows and places, stacked) for each chunk of `points` [chunk, path, :].

        Returns the values and the growth [chunk, 2, path], and the sums of `going` and `shares`
        [block, :]. The loops are in the graph, as Python's would take longer than a short path.
        """

        def sweep(ledger: Ledger, stops: Tensor, blocks: Nest, xi: Tensor) -> Nest:
            def book(before: Nest, tables: Nest) -> Nest:
                booked = self.forward(Step(before[0], Block(tables[0], xi, stops, tables[1])))
                value, growth = before[1]
                totals = value + tf.reduce_sum(booked.values, 0), growth * booked.growth
                found = booked.ledger, totals, tf.concat([booked.going, booked.shares], 0)
                return tf.nest.map_structure(
                    lambda x, like: tf.ensure_shape(x, like.shape), found, before
                )

            start = ledger, (stops[0], 1 + stops[0]), tf.zeros([BLOCK + 3], self.dtype)
            _, (values, growth), shares = tf.scan(book, blocks, start, parallel_iterations=1)
            return tf.stack([values[-1], growth[-1]]), shares

        def many(ledger: Ledger, stops: Tensor, blocks: Nest, *drawing: Tensor) -> Nest:
            *matrices, points, key = drawing

            def chunk(index: Tensor) -> Nest:
                own_key = key + tf.cast(index, tf.int64) * [0, 1]
                return sweep(ledger, stops, blocks, noise(points[index], *matrices, own_key))

            indices, kinds = tf.range(tf.shape(points)[0]), (self.dtype,) * 2
            values, shares = tf.map_fn(
                chunk, indices, parallel_iterations=1, fn_output_signature=kinds
            )
            return values, tf.reduce_sum(shares, 0)

        def build() -> Function:
            self._on_block("forward", Bookkeeper.forward, first)
            fixed = tf.nest.map_structure(tf.TensorSpec.from_tensor, given[:2])
            tables = tuple(tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in blocks)
            free = [tf.TensorSpec([None] * x.shape.rank, x.dtype) for x in given[3:-1]]
            return graph(many).get_concrete_function(
                *fixed, tables, *free, tf.TensorSpec([2], tf.int64)
            )

        noise = bridged(self.dtype)
        given = first.ledger, first.block.stops, blocks, *bridge.matrices, points, key
        with _tracing:
            program = self.program(("many", points.shape[1]), build)
        return program(*given)

    def _on_block(
        self, name: Hashable, function: Callable[..., Nest], step: Step, *more: Ledger
    ) -> Function:
        """function(keeper, ledger, block, *more) between flat lists, with its noise cut out."""
        paths = step.ledger.x.shape[0]

        def build() -> Function:
            inner, noises = (
                compiled(lambda *given: function(self.traced(), *given)),
                step.block.xi.shape[1],
            )

            def outer(*flat: Tensor) -> list[Tensor]:
                (ledger, block), *others = tf.nest.pack_sequence_as((step, *more), flat)
                xi = block.xi[block.places[3] : block.places[3] + BLOCK]
                xi = tf.pad(xi, [[0, BLOCK - tf.shape(xi)[0]], [0, 0], [0, 0]])
                block = block._replace(xi=tf.ensure_shape(xi, [BLOCK, noises, paths]))
                return list(tf.nest.flatten(inner(ledger, block, *others)))

            ledger, block = tf.nest.map_structure(tf.TensorSpec.from_tensor, step)
            block = block._replace(xi=tf.TensorSpec([None] * 3, self.dtype))
            specs = tf.nest.flatten((ledger, block, [ledger] * len(more)))
            return self.trace((name, paths), graph(outer), specs).get_concrete_function(*specs)

        with _tracing:
            return self.program((name, paths), build)


def stops(policy: PolicyScheme, ramped: Ramped, x: Tensor, step: int) -> Tensor:
    """A `Block`'s stops, from states x of the ramped contract on one of the policy's dates."""
    size = policy.outline.size

    def decide(x: Tensor, step: Tensor) -> Tensor:
        flag = (tf.range(x.shape[1]) == size) & ramped.barrier_flag
        cases = [tf.where(flag, policy.constant(each), x) for each in (0, 1)]
        features = features_of(policy.traced(), tf.concat(cases, 0)[None], step[None])
        return tf.cast(
            tf.reshape(policy.hesitant_decisions(features, step[None]), [2, -1]), x.dtype
        )

    def build() -> Function:
        inner = compiled(decide)
        return policy.trace(name, graph(lambda *each: inner(*each)), given)

    columns, name = np.append(np.arange(size), size + ramped.columns), ("stops", x.shape[0])
    given = tf.gather(x, columns, axis=1), tf.constant(step)
    with _tracing:
        program = policy.program(name, build)
    return program(*given)
