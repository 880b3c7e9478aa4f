"""The state of unfinished training, from which a run goes on exactly as it would have."""

import contextlib
import io
import time
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deepbsde_tf.core.atomic import read_if_there, replacing
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import FileAccessError, InputError

_INTERVAL = 2.0  # seconds between writes, at least


def read_arrays(path: Path) -> dict[str, Array]:
    """The arrays of an .npz file, whose checksums are verified and which holds no pickle."""
    content = io.BytesIO(read_if_there(path) or b"")
    try:
        with np.load(content, allow_pickle=False) as archive:
            return {name: archive[name] for name in archive.files}
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path}: is missing or damaged") from None


def write_arrays(path: Path, arrays: dict[str, Array]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, allow_pickle=False, **arrays)


@dataclass
class TrainingState:
    stage: int
    iteration: int
    weights: dict[str, Array]
    optimizer: list[Array]
    history: dict[str, list[float]]


class Checkpoint:
    """One checkpoint file in a run's folder; without a folder nothing is kept."""

    def __init__(self, folder: Path | None, *, resume: bool = False, name: str = "main") -> None:
        self.folder, self._resume = folder, resume
        self._path = None if folder is None else folder / f"checkpoint-{name}.npz"
        self._next_write = time.monotonic() + _INTERVAL
        self.saved = _read(self._path) if resume and self._path and self._path.exists() else None

    @property
    def stage(self) -> int:
        """The stage of training to begin with."""
        return 0 if self.saved is None else self.saved.stage

    def fingerprint(self) -> str:
        """Equal for checkpoints that go on from the same state."""
        files = sorted(self.folder.glob("checkpoint-*.npz")) if self.folder and self._resume else []
        return " ".join(f"{zlib.crc32(file.read_bytes()):x}" for file in files)

    def sibling(self, name: str) -> "Checkpoint":
        return Checkpoint(self.folder, resume=self._resume, name=name)

    def due(self) -> bool:
        return time.monotonic() > self._next_write

    def write(self, state: TrainingState) -> None:
        """Store the state. If that fails, the last checkpoint stays and the run goes on."""
        assert self._path is not None
        started = time.monotonic()
        arrays = {"position": np.array([state.stage, state.iteration])}
        arrays |= {f"weights/{name}": value for name, value in state.weights.items()}
        arrays |= {f"optimizer/{index}": value for index, value in enumerate(state.optimizer)}
        arrays |= {f"history/{name}": np.array(values) for name, values in state.history.items()}
        with contextlib.suppress(FileAccessError):
            write_arrays(self._path, arrays)
        now = time.monotonic()
        self._next_write = now + max(_INTERVAL, 20 * (now - started))


def _read(path: Path) -> TrainingState:
    arrays = read_arrays(path)
    if "position" not in arrays:
        raise InputError(f"{path}: is damaged")

    def group(name: str) -> dict[str, Array]:
        return {k.split("/")[1]: v for k, v in arrays.items() if k.startswith(f"{name}/")}

    stage, iteration = arrays["position"].tolist()
    history = {name: values.tolist() for name, values in group("history").items()}
    return TrainingState(
        stage, iteration, group("weights"), [*group("optimizer").values()], history
    )
