"""Equation files, in the JSON layout of Han's DeepBSDE code."""

from pathlib import Path

from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import Keys, Plain
from deepbsde_tf.core.text import choose, read_document, section
from deepbsde_tf.equations.benchmarks import BENCHMARKS
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.equations.resolving import resolved
from deepbsde_tf.store.formats import CUSTOM, ProblemFormat, check_own_parts, format_of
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


def build_equation(fields: Keys) -> ResolvedEquation:
    fields = dict(fields)
    return ResolvedEquation(choose("eqn_name", fields.pop("eqn_name"), BENCHMARKS)(**fields))


class EquationFormat(ProblemFormat[ResolvedSde]):
    """A benchmark is stored by its name and its fields. No class of the user's is stored."""

    def describe(self, problem: ResolvedSde) -> Plain:
        for name, kind in BENCHMARKS.items():
            if type(problem.equation) is kind:
                fields = {key: value for key, value in problem.equation if value is not None}
                return {"equation": {"eqn_name": name, **fields}}
        return {"equation": {"eqn_name": CUSTOM}}

    def build(self, stored: Plain, own: Plain) -> ResolvedSde:
        fields, given = stored["problem"]["equation"], own.get("equation")
        check_own_parts({"equation": fields.get("eqn_name")}, own)
        return build_equation(fields) if given is None else resolved(given)


format_of.register(ResolvedSde, lambda problem: EquationFormat())
