"""Saved runs: a folder with `run.json` and the weights that it names."""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import math
import pkgutil
import platform
import shutil
from pathlib import Path

import numpy as np

from deepbsde_tf._version import __version__
from deepbsde_tf.core.atomic import (
    SCRATCH_PREFIX,
    accessing,
    check_free,
    claimed,
    is_empty,
    read_if_there,
    replacing,
)
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.store import own_parts, probes
from deepbsde_tf.store.equation_format import EquationFormat
from deepbsde_tf.store.formats import ProblemFormat, format_of
from deepbsde_tf.store.migrations import migrate
from deepbsde_tf.training.checkpoint import read_arrays, write_arrays
from deepbsde_tf.training.plan import Plan, Route
from deepbsde_tf.training.settings import Settings

FORMAT = 12
_TRADE_FORMAT = "deepbsde_tf.desk.storage.trade_format:TradeFormat"
_FINISHED, _UNFINISHED = "run.json", "unfinished.json"
_KEYS_OF_EARLY_NOTES = (
    "notional",
    "maturity",
    "underlying",
    "initial",
    "strike",
    "barrier",
    "memory",
)
_PLANNED = [f.name for f in dataclasses.fields(Plan) if f.name not in ("settings", "time_limit")]


def save(record: Record, folder: Path, overwrite: bool) -> None:
    """Store a finished run in a folder that is new or empty, or that holds a run to overwrite."""
    with claimed(folder):
        check_free(folder, _FINISHED, "a saved run", overwrite)
        if not is_empty(folder):
            _check_ours(folder / _FINISHED)
        _write(record, folder)


def load(folder: Path, own: Plain | None = None) -> Record:
    """Open a saved run; `own` holds the user's code, by the names that `api.load` takes."""
    with accessing(folder, "read"):
        finished, unfinished = ((folder / name).is_file() for name in (_FINISHED, _UNFINISHED))
    if not finished:
        cause = "is unfinished; resume it first" if unfinished else "is not a saved run"
        raise InputError(f"{folder}: {cause}")
    stored = _read_stored(folder / _FINISHED)
    return _record(stored, folder, _format_in(stored).build(stored, own or {}), own or {})


class RunFolder:
    """The folder of a run in progress. No other run can write to it from `open` to `close`."""

    def __init__(self, path: Path, problem: Problem, plan: Plan) -> None:
        self.path, self._problem, settings = path, problem, plan.settings
        times = probed_times(problem, plan)
        self._request = json.loads(json.dumps(request(problem, settings, times=times)))
        self._own = {k: v for k, v in settings if k in ("network", "method") and callable(v)}
        self.resumes = False  # from the folder's checkpoints
        self.notes: list[str] = []
        self._lock = contextlib.ExitStack()

    def open(self, *, resume: bool, overwrite: bool, write: bool) -> Record | None:
        """Claim the folder; return the record if the run to resume has already finished."""
        markers = [self.path / name for name in (_UNFINISHED, _FINISHED)]
        only_reads = resume and markers[1].is_file() and not markers[0].is_file()
        if write and not only_reads:
            self._lock.enter_context(claimed(self.path))
        marker = next(filter(Path.is_file, markers), None)
        if resume and marker:
            stored = _read_stored(marker)
            if not _is_same_request(stored, self._request):
                raise InputError(f"resume: {self.path} holds another trade or other settings")
            if marker.name == _FINISHED:
                return _record(stored, self.path, self._problem, self._own)
            if stored["format"] == FORMAT:
                probes.compare(stored["probes"], self._request["probes"])
                self.resumes = True
                return None
            overwrite = True
            self.notes.append("The run was begun by an earlier release, so it was started again.")
        if not write:
            return None
        if marker:
            _check_ours(marker)
        if marker and marker.name == _UNFINISHED:
            if not overwrite and (markers[1].is_file() or any(self.path.glob("checkpoint-*.npz"))):
                raise InputError(f"{self.path}: holds an unfinished run; resume or overwrite it")
        else:
            check_free(self.path, _FINISHED, "a saved run", overwrite)
        _remove(self.path, "checkpoint-*.npz")
        _write_stored(self.path / _UNFINISHED, self._request)
        return None

    def finish(self, record: Record) -> None:
        _write(record, self.path)

    def close(self) -> None:
        self._lock.close()


def probed_times(problem: Problem, plan: Plan) -> Array:
    """Return the times along which an unfinished run knows its user's code."""
    stated = plan.settings.steps
    return (
        np.append(0, stated)
        if isinstance(stated, tuple)
        else np.linspace(0, problem.maturity, plan.steps + 1)
    )


def request(
    problem: Problem, settings: Settings, digits: int = 9, times: Array | None = None
) -> Plain:
    """Return all that decides a run's result. `digits` and `times` go to `probes.answers`."""
    return {
        "problem": format_of(problem).describe(problem),
        "x0": problem.x0.tolist(),
        "settings": own_parts.plain_settings(settings),
        "probes": probes.answers(problem, settings.dtype, digits, times),
    }


def _is_same_request(stored: Plain, request: Plain) -> bool:
    def identity(each: Plain) -> tuple[object, ...]:
        problem, x0 = dict(each["problem"]), each["x0"]
        if stored["format"] < 4 and "note" in problem:  # it had no table then, and no past
            note = problem["note"]
            problem["note"] = [note.get(key) for key in _KEYS_OF_EARLY_NOTES]
            x0 = len(x0)
        problem.pop("market", None)
        ignored = {"time_limit"}
        if stored["format"] < 12 and stored.get("plan", {}).get("network") == "guided":
            ignored |= {"method", "network"}  # Those had other names then.
        return problem, x0, {k: v for k, v in each["settings"].items() if k not in ignored}

    markets = (each["problem"].get("market") for each in (stored, request))
    return identity(stored) == identity(request) and _agree(*markets)


def _agree(one: object, other: object) -> bool:
    """Compare plain values but for their last digits, in which two processors' fits differ."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_agree(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_agree, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-7, abs_tol=1e-10)
    return one == other


def _write(record: Record, folder: Path) -> None:
    """`run.json` is replaced last, and weights are named by content: a kill leaves a whole run."""
    extras, arrays = format_of(record.problem).extras(record.problem)
    plan, arrays = record.plan, record.weights | arrays
    digest = _digest_of_weights(arrays)
    stored = request(record.problem, plan.settings, times=record.times) | {
        "plan": {name: getattr(plan, name) for name in _PLANNED},
        "versions": versions(),
        **extras,
        "result": record.to_dict(),
        "times": record.times.tolist(),
        "history": record.history,
        "weights": digest,
        **own_parts.configuration(record),
    }
    weights = _weights_path(folder, digest)
    write_arrays(weights, arrays)
    _write_stored(folder / _FINISHED, stored)
    for earlier in set(folder.glob("weights-*.npz")) - {weights}:
        shutil.copymode(earlier, weights)
    for pattern in (_UNFINISHED, "checkpoint-*.npz", "weights-*.npz", f"{SCRATCH_PREFIX}*"):
        _remove(folder, pattern, keep=weights)


def versions() -> dict[str, str]:
    """Of Python, this package and the libraries that its digits depend on."""
    found = {"deepbsde_tf": __version__, "python": platform.python_version()}
    for name in ("tensorflow", "keras", "numpy"):
        found[name] = next((d.version for d in importlib.metadata.distributions(name=name)), "?")
    return found


def _remove(folder: Path, pattern: str, keep: Path | None = None) -> None:
    for path in set(folder.glob(pattern)) - {keep}:
        with accessing(path, "removed"):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


def _weights_path(folder: Path, digest: str) -> Path:
    return folder / f"weights-{digest[:12]}.npz"


def _digest_of_weights(weights: Plain) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].tobytes())
    return digest.hexdigest()


def checksum(record: Plain) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()


def _write_stored(path: Path, content: Plain) -> None:
    record = {"kind": "deepbsde_tf run", "format": FORMAT, **content}
    with replacing(path) as scratch:
        scratch.write_text(json.dumps({**record, "checksum": checksum(record)}), encoding="utf-8")


def _check_ours(path: Path) -> None:
    with accessing(path, "read"), path.open("rb") as stream:
        if b"deepbsde_tf run" not in stream.read(100):
            raise InputError(f"{path.parent}: is not a saved run; choose a new or empty folder")


def _read_stored(path: Path) -> Plain:
    try:
        record: Plain = json.loads(read_if_there(path) or b"")
        if record["format"] > FORMAT:
            raise InputError(
                f"{path.parent}: was saved in format {record['format']}, and this version reads "
                f"up to format {FORMAT}; upgrade deepbsde_tf"
            )
        if record.pop("checksum") == checksum(record):
            return record
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(f"{path}: is damaged or was edited")


def _format_in(stored: Plain) -> ProblemFormat:
    """Return the format of a stored problem. Only a trade loads the desk."""
    if "equation" in stored["problem"]:
        return EquationFormat()
    trades: ProblemFormat = pkgutil.resolve_name(_TRADE_FORMAT)()
    return trades


def _record(stored: Plain, folder: Path, problem: Problem, own: Plain) -> Record:
    size = format_of(problem).stated_start(problem)
    if len(problem.x0) != len(stored["x0"]) or problem.x0[:size].tolist() != stored["x0"][:size]:
        raise InputError("x0: differs from the start of the saved run")
    path = _weights_path(folder, stored["weights"])
    weights = read_arrays(path)
    if _digest_of_weights(weights) != stored["weights"]:
        raise InputError(f"{path}: is damaged")
    stored, weights = migrate(stored, weights, problem)
    problem, weights = format_of(problem).restore(problem, stored, weights)
    settings = own_parts.settings_of(stored, own)
    if stored["probes"]:
        times = np.array(stored["times"]) if stored["format"] > 11 else None
        probes.compare(stored["probes"], probes.answers(problem, settings.dtype, times=times))
    planned: Plain = {k: tuple(v) if isinstance(v, list) else v for k, v in stored["plan"].items()}
    planned["route"], found = Route(planned["route"]), format_of(problem).renamed(problem, stored)
    return Record(
        result=Result.from_plain(found),
        problem=problem,
        plan=Plan(settings=settings, time_limit=np.inf, **planned),
        times=np.array(stored["times"]),
        weights=weights,
        history=stored["history"],
        seconds=found["seconds"],
    )
