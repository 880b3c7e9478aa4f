"""Equation files, in the JSON layout of Han's DeepBSDE code."""

from pathlib import Path

from deepbsde_tf.core.errors import InputError, choose, within
from deepbsde_tf.core.text import read_document, section
from deepbsde_tf.equations.benchmarks import BENCHMARKS
from deepbsde_tf.store.equation_format import build_equation
from deepbsde_tf.store.jobs import Job
from deepbsde_tf.training.settings import Settings

_SETTINGS = {
    "num_time_interval": "steps",
    "num_hiddens": "hidden",
    "lr_values": "learning_rate",
    "lr_boundaries": "learning_rate_boundaries",
    "num_iterations": "iterations",
    "batch_size": "batch_size",
    "dtype": "dtype",
}
# Y_0 needs no guess, the history has its own spacing, and a price needs more paths than a monitor.
_UNUSED = ("y_init_range", "logging_frequency", "valid_size")


def read_equation(path: Path) -> Job:
    document = read_document(path)
    if "market" in document:
        raise InputError("is a trade file; run it with `deepbsde price`")
    document = section(document, ["eqn_config", "net_config"])
    with within("eqn_config: "):
        fields = section(document.get("eqn_config", {}))
        kind = choose("eqn_name", fields.get("eqn_name"), BENCHMARKS)
        section(fields, ["eqn_name", "num_time_interval", *kind.model_fields])
        steps = fields.pop("num_time_interval", None)
        problem = build_equation(fields)
    with within("net_config: "):
        network = section(
            document.get("net_config", {}), [*list(_SETTINGS)[1:], *_UNUSED, "verbose"]
        )
    network["num_time_interval"] = steps
    stated = {ours: network[theirs] for theirs, ours in _SETTINGS.items() if theirs in network}
    if "learning_rate" in stated:
        stated.setdefault("learning_rate_boundaries", ())
    try:
        settings = Settings(**stated)
    except InputError as error:  # speak of the key as the file spells it
        ours = str(error).split(":")[0].split(" ")[0]
        theirs = next((key for key, name in _SETTINGS.items() if name == ours), ours)
        raise InputError(str(error).replace(ours, theirs, 1)) from None
    return Job(problem, settings, verbose=bool(network.get("verbose", True)))
