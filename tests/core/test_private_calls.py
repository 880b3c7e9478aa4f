"""Each private call into TensorFlow or Keras still does its job, and no other module has one."""

import re

from deepbsde_tf.core import private_calls
from deepbsde_tf.core.backend import graph, keras, tf
from tests.helpers import ROOT


def test_nested_layers_finds_those_inside_a_plain_layer():
    outer = keras.layers.TimeDistributed(keras.layers.Dense(2))
    assert outer.layer in private_calls.nested_layers(keras.Sequential([outer]))


def test_keras_still_reads_the_switch_for_callbacks():
    callbacks = keras.callbacks.CallbackList([keras.callbacks.Callback()])
    assert hasattr(callbacks, "_async_train")


def test_variables_become_constants():
    weight = tf.Variable(2.0)
    frozen = private_calls.with_constants(graph(lambda: 3 * weight).get_concrete_function())
    weight.assign(0.0)
    assert float(frozen()[0]) == 6


def test_a_defined_function_can_be_called_by_its_name():
    definition = graph(lambda: tf.constant(7.0)).get_concrete_function().function_def
    renamed = type(definition).FromString(definition.SerializeToString())
    renamed.signature.name = "seven_by_name"
    private_calls.define_function(renamed)
    call = graph(lambda: tf.raw_ops.PartitionedCall(args=[], Tout=[tf.float32], f="seven_by_name"))
    assert float(call()[0]) == 7


def test_a_concrete_function_takes_a_flat_list():
    weight, two = tf.Variable(3.0), tf.constant(2.0)
    function = graph(lambda a, b: {"sum": a + weight * b}).get_concrete_function(two, two)
    assert float(private_calls.call_flat(function, [two, two])["sum"]) == 8


def test_a_saved_model_is_parsed(tmp_path):
    tf.saved_model.save(tf.Module(), tmp_path)
    model = private_calls.parse_saved_model((tmp_path / "saved_model.pb").read_bytes())
    assert len(model.meta_graphs) == 1


def test_sums_of_many_terms_are_rewritten():
    x = tf.TensorSpec([2])
    traced = graph(lambda a, b, c: tf.add_n([a, b, c])).get_concrete_function(x, x, x)
    assert traced.outputs[0].op.inputs[0].op.type in ("Add", "AddV2")


def test_no_other_module_names_a_private_part():
    private = re.compile(r"tensorflow\.(python|core)\b|_flatten_layers|_async_train")
    files = (ROOT / "deepbsde_tf").rglob("*.py")
    assert [p.name for p in files if private.search(p.read_text("utf-8"))] == ["private_calls.py"]
