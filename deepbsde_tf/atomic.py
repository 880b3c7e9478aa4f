"""Writes that leave either the old content or the new, never a part."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from deepbsde_tf.errors import InputError

SCRATCH_PREFIX = ".partial-"


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, and move it to `target` once it is written."""
    try:
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        # A mount point cannot be renamed, and its parent may be read-only or another disk.
        in_place = target.is_dir() and (is_empty(target) or os.path.ismount(target))
        scratch = Path(
            tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=target if in_place else target.parent)
        )
        new, old = scratch / "new", scratch / "old"
        try:
            yield new
            for file in [new] if new.is_file() else filter(Path.is_file, new.rglob("*")):
                with file.open("r+b") as stream:
                    os.fsync(stream.fileno())
            if new.is_dir() and in_place:
                _fill(target, new, old)
                return
            if new.is_dir() and target.is_dir():
                target.rename(old)
            new.replace(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror or error}") from None


def _fill(target: Path, new: Path, old: Path) -> None:
    """Swap a folder's entries. Its files, which mark it as whole, go out first and come in last."""
    old.mkdir()
    for entry in sorted(target.iterdir(), key=Path.is_dir):
        if not entry.name.startswith(SCRATCH_PREFIX):
            entry.rename(old / entry.name)
    for entry in sorted(new.iterdir(), key=lambda entry: (entry.is_file(), entry.name)):
        entry.rename(target / entry.name)


def is_empty(folder: Path, ignored: Collection[str] = ()) -> bool:
    """Whether the folder is missing, or holds nothing but the leavings of a killed write."""
    if not folder.is_dir():
        return not folder.exists()
    names = (entry.name for entry in folder.iterdir())
    return all(name.startswith(SCRATCH_PREFIX) or name in ignored for name in names)


def check_writable(target: Path) -> None:
    """Without leaving a file in its folder, which a run may yet claim as an empty one."""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(prefix=SCRATCH_PREFIX, dir=target.parent).close()
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror or error}") from None


def check_free(folder: Path, marker: str, kind: str, overwrite: bool) -> None:
    """Refuse a folder that has content, unless `marker` shows it to be a `kind` to overwrite."""
    if is_empty(folder):
        return
    if not (folder / marker).is_file():
        raise InputError(f"{folder}: exists and is not {kind}; choose a new or empty folder")
    if not overwrite:
        raise InputError(f"{folder}: already holds {kind}; choose another folder, or overwrite")
