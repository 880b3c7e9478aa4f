"""Writes that leave either the old content or the new, never a part."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from deepbsde_tf.errors import InputError

SCRATCH_PREFIX = ".partial-"


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, and move it to `target` once it is written."""
    try:
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=target.parent))
        new, old = scratch / "new", scratch / "old"
        try:
            yield new
            for file in [new] if new.is_file() else filter(Path.is_file, new.rglob("*")):
                with file.open("r+b") as stream:
                    os.fsync(stream.fileno())
            if new.is_dir() and target.is_dir():
                target.rename(old)
            new.replace(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror or error}") from None


def is_empty(folder: Path) -> bool:
    """Whether the folder is missing, or holds nothing but the leavings of a killed write."""
    if not folder.is_dir():
        return not folder.exists()
    return all(entry.name.startswith(SCRATCH_PREFIX) for entry in folder.iterdir())


def check_free(folder: Path, marker: str, kind: str, overwrite: bool) -> None:
    """Refuse a folder that has content, unless `marker` shows it to be a `kind` to overwrite."""
    if is_empty(folder):
        return
    if not (folder / marker).is_file():
        raise InputError(f"{folder}: exists and is not {kind}; choose a new or empty folder")
    if not overwrite:
        raise InputError(f"{folder}: already holds {kind}; choose another folder, or overwrite")
