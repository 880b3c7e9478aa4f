"""The parts of a method that a user has brought, as a run stores them: never as code."""

import contextlib
import copy
import json
import warnings

from deepbsde_tf.core.backend import Model, keras
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys, Plain
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.training.settings import OWN, Settings

# The classes whose configuration holds a program, or the path of one.
_PROGRAMS = {"Lambda", "__lambda__", "Frozen", "TFSMLayer", "TorchModuleWrapper", "JaxLayer"}
_PROGRAMS |= {"FlaxLayer"}


def plain_settings(settings: Settings) -> Plain:
    """An optimizer is known by its configuration. Callbacks are not stored."""
    stated = settings.stated()
    stated.pop("callbacks", None)
    for name in ("network", "method"):
        if not isinstance(stated.get(name, ""), str):
            stated[name] = OWN
    if settings.optimizer is not None:
        stated["optimizer"] = type(settings.optimizer).__name__
    return stated


def configuration(record: Record) -> Plain:
    """Of the user's models, by which Keras can build them again if it knows all their layers."""
    if isinstance(record.plan.settings.network, str | None):
        return {}
    failures = NotImplementedError, TypeError, ValueError, OSError
    with contextlib.suppress(*failures), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*includes a `lambda`")  # It will not be stored.
        models = [keras.saving.serialize_keras_object(m) for m in record.scheme.subnetworks()]
        if _holds_code(models):
            return {}
        shared = isinstance(record.plan.settings.network, keras.Model)
        return dict(json.loads(json.dumps({"networks": {"models": models, "shared": shared}})))
    return {}


def settings_of(stored: Plain, given: Keys) -> Settings:
    """With the `given` network or method in place of the word that stands for it."""
    stated = {k: v for k, v in stored["settings"].items() if k != "optimizer"}
    for name in ("network", "method"):
        if stated.get(name) != OWN and given.get(name) is not None:
            raise InputError(f"{name}: this run did not use one of your own")
        if stated.get(name) == OWN:
            stated[name] = given.get(name) or _rebuilt(name, stored.get("networks"))
    return Settings(**stated)


def _rebuilt(name: str, networks: Plain | None) -> object:
    if name == "network" and networks and not _holds_code(networks):
        with contextlib.suppress(Exception):  # Keras raises many kinds, for layers that it lacks
            first = _model(networks["models"][0])
            return first if networks["shared"] else _InTurn(networks["models"])
    raise InputError(f"{name}: this run used your own; in Python, load(folder, {name}=...)")


def _holds_code(configuration: object) -> bool:
    """Tell whether building this configuration would run a program that is stored or named in it.

    Keras's safe mode stops bytecode, but neither a stored graph nor a layer that loads a file.
    """
    if isinstance(configuration, dict):
        names = (configuration.get(key) for key in ("class_name", "registered_name", "config"))
        words = {name.rpartition(">")[2] for name in names if isinstance(name, str)}
        return bool(words & _PROGRAMS) or _holds_code(list(configuration.values()))
    return isinstance(configuration, list | tuple) and any(map(_holds_code, configuration))


def _model(configuration: Plain) -> Model:
    # Keras empties the configuration of a Functional model as it reads it.
    return keras.saving.deserialize_keras_object(copy.deepcopy(configuration), safe_mode=True)


class _InTurn:
    """As a user's function: it makes the model of one date after another."""

    def __init__(self, configurations: list[Plain]) -> None:
        self._configurations, self._made = configurations, 0

    def __call__(self, inputs: int, outputs: int) -> Model:
        self._made += 1
        return _model(self._configurations[(self._made - 1) % len(self._configurations)])
