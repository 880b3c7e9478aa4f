"""Saved runs: a folder with `run.json` and the weights that it names."""

import dataclasses
import hashlib
import importlib.metadata
import json
import platform
import shutil
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_tf._version import __version__
from deepbsde_tf.atomic import SCRATCH_PREFIX, check_free, is_empty, replacing
from deepbsde_tf.engine.checkpoint import read_arrays, write_arrays
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.settings import Settings
from deepbsde_tf.equations.problem import EulerProblem, Problem
from deepbsde_tf.errors import InputError
from deepbsde_tf.inputs.equation_files import build_equation, describe_equation
from deepbsde_tf.inputs.trades import CUSTOM, build_market, build_option, describe_trade
from deepbsde_tf.methods.result import Result
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.solution import Solution

FORMAT = 1
_FINISHED, _UNFINISHED = "run.json", "unfinished.json"
_PLANNED = [f.name for f in dataclasses.fields(Plan) if f.name not in ("settings", "time_limit")]


def save(solution: Solution, folder: Path, overwrite: bool) -> None:
    check_free(folder, _FINISHED, "a saved run", overwrite)
    if not is_empty(folder):
        _check_ours(folder / _FINISHED)
    _write(solution, folder)


def load(
    folder: str | PathLike[str], *, payoff: Any = None, market: Any = None, equation: Any = None
) -> Solution:
    """Open a saved run. No code is stored: pass again any class or function of your own."""
    folder = Path(folder)
    if not (folder / _FINISHED).is_file():
        unfinished = (folder / _UNFINISHED).is_file()
        cause = "is unfinished; resume it first" if unfinished else "is not a saved run"
        raise InputError(f"{folder}: {cause}")
    record = _read_record(folder / _FINISHED)
    problem = _problem(record["problem"], payoff, market, equation)
    return _solution(record, folder, problem)


class RunFolder:
    """The folder of a run in progress."""

    def __init__(self, path: Path, problem: Problem, settings: Settings) -> None:
        self.path, self._problem = path, problem
        self._request = json.loads(json.dumps(_request(problem, settings)))

    def open(self, *, resume: bool, overwrite: bool, write: bool) -> Solution | None:
        """Claim the folder; return the solution if the run to resume has already finished."""
        markers = [self.path / name for name in (_UNFINISHED, _FINISHED)]
        marker = next(filter(Path.is_file, markers), None)
        if resume and marker:
            record = _read_record(marker)
            if _identity(record) != _identity(self._request):
                raise InputError(f"resume: {self.path} holds another trade or other settings")
            return _solution(record, self.path, self._problem) if marker.name == _FINISHED else None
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
        _write_record(self.path / _UNFINISHED, self._request)
        return None

    def finish(self, solution: Solution) -> None:
        _write(solution, self.path)


def _request(problem: Problem, settings: Settings) -> dict[str, Any]:
    if isinstance(problem, OptionProblem):
        described = describe_trade(problem)
    else:
        assert isinstance(problem, EulerProblem)
        described = describe_equation(problem)
    return {"problem": described, "x0": problem.x0.tolist(), "settings": settings.stated()}


def _identity(record: dict[str, Any]) -> Any:
    return record["problem"], record["x0"], {**record["settings"], "time_limit": None}


def _write(solution: Solution, folder: Path) -> None:
    """`run.json` is replaced last, and weights are named by content: a kill leaves a whole run."""
    plan, digest = solution._plan, _digest_of_weights(solution._weights)
    record = _request(solution._problem, plan.settings) | {
        "plan": {name: getattr(plan, name) for name in _PLANNED},
        "versions": versions(),
        "result": solution.to_dict(),
        "times": solution.times.tolist(),
        "history": solution.history,
        "weights": digest,
    }
    weights = _weights_path(folder, digest)
    write_arrays(weights, solution._weights)
    _write_record(folder / _FINISHED, record)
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
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def _weights_path(folder: Path, digest: str) -> Path:
    return folder / f"weights-{digest[:12]}.npz"


def _digest_of_weights(weights: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].tobytes())
    return digest.hexdigest()


def _checksum(record: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()


def _write_record(path: Path, content: dict[str, Any]) -> None:
    record = {"kind": "deepbsde_tf run", "format": FORMAT, **content}
    with replacing(path) as scratch:
        scratch.write_text(json.dumps({**record, "checksum": _checksum(record)}), encoding="utf-8")


def _check_ours(path: Path) -> None:
    with path.open("rb") as stream:
        if b"deepbsde_tf run" not in stream.read(100):
            raise InputError(f"{path.parent}: is not a saved run; choose a new or empty folder")


def _read_record(path: Path) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        if record["format"] > FORMAT:
            raise InputError(
                f"{path.parent}: was saved in format {record['format']}, and this version reads "
                f"up to format {FORMAT}; upgrade deepbsde_tf"
            )
        if record.pop("checksum") == _checksum(record):
            return record
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(f"{path}: is damaged or was edited")


def _problem(stored: dict[str, Any], payoff: Any, market: Any, equation: Any) -> Problem:
    def own(name: str, kind: str | None, given: Any) -> Any:
        if kind == CUSTOM and given is None:
            raise InputError(f"{name}: this run used your own; in Python, load(folder, {name}=...)")
        if kind != CUSTOM and given is not None:
            raise InputError(f"{name}: this run did not use one of your own")
        return given

    if "equation" in stored:
        equation = own("equation", stored["equation"]["eqn_name"], equation)
        return build_equation(stored["equation"]) if equation is None else EulerProblem(equation)
    market = own("market", stored["market"]["model"], market) or build_market(stored["market"])
    payoff = own("payoff", stored["option"]["payoff"], payoff)
    return OptionProblem(market, build_option(stored["option"], payoff))


def _solution(record: dict[str, Any], folder: Path, problem: Problem) -> Solution:
    if problem.x0.tolist() != record["x0"]:
        raise InputError("x0: differs from the start of the saved run")
    path = _weights_path(folder, record["weights"])
    weights = read_arrays(path)
    if _digest_of_weights(weights) != record["weights"]:
        raise InputError(f"{path}: is damaged")
    planned: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in record["plan"].items()
    }
    stored = record["result"]
    result = {field.name: stored[field.name] for field in dataclasses.fields(Result)}
    result = {k: np.array(v) if isinstance(v, list) else v for k, v in result.items()}
    result |= {"interval": tuple(stored["interval"]), "warnings": stored["warnings"]}
    return Solution(
        **result,
        seconds=stored["seconds"],
        history=record["history"],
        times=np.array(record["times"]),
        _problem=problem,
        _plan=Plan(settings=Settings(**record["settings"]), time_limit=np.inf, **planned),
        _weights=weights,
    )
