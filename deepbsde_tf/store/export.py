"""A trained solution as a SavedModel."""

from pathlib import Path

import numpy as np

from deepbsde_tf.core.atomic import check_free, replacing_folder
from deepbsde_tf.core.backend import Tensor, graph, keras, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.private_calls import parse_saved_model
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.training.scheme import Scheme

_MARKER = "saved_model.pb", "a SavedModel"


def export(record: Record, folder: Path, overwrite: bool) -> None:
    """Write the signatures `serving_default` and `grid`."""
    if not record.method.has_networks:
        raise InputError(f"method: {record.plan.method} has no network to export; use bracket")
    check_free(folder, *_MARKER, overwrite)
    scheme = record.scheme
    # tf.saved_model.save alone writes a model that loads in Python and then fails when served.
    archive = keras.export.ExportArchive()
    inputs = [
        tf.TensorSpec([None], tf.float32, name="time"),
        tf.TensorSpec([None, scheme.state_size], tf.float32, name="state"),
    ]
    # One answer tells the outputs' shapes.
    sample = scheme.query(tf.constant(0), tf.ones([1, scheme.state_size], scheme.dtype))
    serve = graph(
        lambda time, state: _answer(record, sample, time, state),
        input_signature=inputs,
    )
    if scheme.reads_history:
        paths = tf.TensorSpec([None, scheme.steps, scheme.state_size], tf.float32, name="path")
        serve = graph(lambda path: {"z": _along(scheme, path)}, input_signature=[paths])
    grid = {"times": scheme.times.astype(np.float32), "exercisable": scheme.grid.exercisable}
    describe = graph(lambda: tf.nest.map_structure(tf.constant, grid), input_signature=[])
    for name, function in {"serving_default": serve, "grid": describe}.items():
        function.get_concrete_function()
        archive.add_endpoint(name, function)
    with replacing_folder(folder) as scratch:
        try:
            archive.write_out(str(scratch), verbose=False)
        except tf.errors.OpError as error:
            raise OSError(error.message.splitlines()[0].rpartition("; ")[2]) from None
        _give_grid_an_input(scratch / _MARKER[0])
        check_free(folder, *_MARKER, overwrite)  # Another export may have come first.


def _give_grid_an_input(file: Path) -> None:
    """Let `grid` take, and ignore, the first input of `serving_default`.

    TensorFlow Serving's REST interface cannot call a signature that has no input. Python reads the
    model's functions and not this table, so there `grid()` still takes none.
    """
    model = parse_saved_model(file.read_bytes())
    signatures = model.meta_graphs[0].signature_def
    inputs = signatures["serving_default"].inputs
    name = "time" if "time" in inputs else "path"
    signatures["grid"].inputs[name].CopyFrom(inputs[name])
    file.write_bytes(model.SerializeToString(deterministic=True))


def _along(scheme: Scheme, path: Tensor) -> Tensor:
    """A recurrent network's Z [batch, time, value * noise], from states [batch, time, state]."""
    x = tf.transpose(tf.cast(path, scheme.dtype), [1, 0, 2])
    z = scheme.subnetworks()(x)
    z = tf.reshape(z, [scheme.steps, -1, z.shape[2] * z.shape[3]])
    return tf.cast(tf.transpose(z, [1, 0, 2]), tf.float32)


def _answer(
    record: Record, sample: dict[str, Tensor], time: Tensor, state: Tensor
) -> dict[str, Tensor]:
    """Ask each row's subnetwork: that of the last grid time at or before the row's time."""
    scheme, grid = record.scheme, record.times
    times = tf.constant(grid, tf.float32)
    # One time serves all the states, and one state all the times.
    rows = tf.broadcast_dynamic_shape(tf.shape(time), tf.shape(state)[:1])
    time, state = tf.broadcast_to(time, rows), tf.broadcast_to(state, [rows[0], state.shape[1]])
    slack = min(1e-6 * grid[-1], 0.25 * np.diff(grid).min())
    steps = tf.maximum(tf.searchsorted(times, time + slack, side="right") - 1, 0)
    on_grid = tf.abs(time - tf.gather(times, steps)) <= slack
    x, (used, _) = tf.cast(state, scheme.dtype), tf.unique(steps)

    def fill(index: Tensor, answers: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        rows = tf.where(tf.equal(steps, used[index]))
        found = record.query(used[index], tf.gather_nd(x, rows), tf.gather_nd(on_grid, rows))
        scatter = tf.tensor_scatter_nd_update
        return index + 1, {
            k: scatter(v, rows, tf.cast(found[k], v.dtype)) for k, v in answers.items()
        }

    empty = {k: tf.zeros([tf.shape(time)[0], *v.shape[1:]]) for k, v in sample.items()}
    _, answers = tf.while_loop(lambda index, _: index < tf.size(used), fill, (0, empty))
    inside = (time >= -slack) & (time <= times[-1] + slack)
    for name, values in answers.items():
        known = tf.reshape(inside, [-1] + [1] * (values.shape.rank - 1))
        answers[name] = (
            known & (values > 0)
            if sample[name].dtype == tf.bool
            else tf.where(known, values, np.nan)
        )
    return answers
