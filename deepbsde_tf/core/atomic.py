"""Writes that leave either the old content or the new, and the lock that guards a folder."""

import contextlib
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from deepbsde_tf.core.backend import lazy
from deepbsde_tf.core.errors import FileAccessError, InputError

filelock = lazy("filelock")
SCRATCH_PREFIX = ".partial-"
_LOCK = ".deepbsde.lock"
_RENAME_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6)  # seconds


@contextlib.contextmanager
def accessing(path: Path, verb: str) -> Iterator[None]:
    """Report a failure of the operating system as one line: `path` cannot be "read", say."""
    try:
        yield
    except OSError as error:
        raise FileAccessError(f"{path}: cannot be {verb}: {error.strerror or error}") from None


def read_if_there(path: Path) -> bytes | None:
    """Return a file's content, or None if there is no such file. Any other failure is an error."""
    with accessing(path, "read"), contextlib.suppress(FileNotFoundError, NotADirectoryError):
        return path.read_bytes()
    return None


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other writers out of a folder, which is made if need be and removed if it stays empty.

    The lock is the operating system's, so it ends with its process.
    """
    with accessing(folder, "written"):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: exists and is not a folder; choose a new or empty folder")
        is_new, lock = not folder.exists(), filelock.FileLock(folder / _LOCK, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{folder}: another run is using this folder; wait for it, or choose another"
            ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows removes the file on release instead.
            (folder / _LOCK).unlink()
        lock.release()
        if is_new:
            with contextlib.suppress(OSError):
                folder.rmdir()


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a scratch file, and move it to `target` once it is written.

    A file that is replaced keeps its permissions. A new one gets its folder's default.
    """
    with accessing(target, "written"):
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f"{SCRATCH_PREFIX}{secrets.token_hex(8)}")
        try:
            scratch.touch(0o600 if target.exists() else 0o666, exist_ok=False)
            yield scratch
            _flush(scratch)
            if target.exists():
                shutil.copymode(target, scratch)
            rename(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing_folder(target: Path) -> Iterator[Path]:
    """Yield a temporary folder, and put its content in the place of `target`'s once it is written.

    Other writers of `target` are refused meanwhile. The content reaches the target's disk only
    when it is whole, so a kill during the slow part leaves nothing there.
    """
    with accessing(target, "written"):
        target = target.resolve()
        # A mount point cannot be renamed, and its parent may be read-only or another disk.
        in_place = target.is_dir() and (is_empty(target) or os.path.ismount(target))
        scratch = (target if in_place else target.parent) / f"{SCRATCH_PREFIX}{target.name}"
        new, old = scratch / "new", scratch / "old"
        with tempfile.TemporaryDirectory() as temporary:
            yield Path(temporary, "new")
            with claimed(scratch):
                try:
                    _clear(scratch, target)
                    _copy_tree(Path(temporary, "new"), new)
                    if in_place:
                        _swap_entries(target, new, old)
                    else:
                        _swap_folders(target, new, old)
                finally:
                    _clear(scratch, target)
        with contextlib.suppress(OSError):
            scratch.rmdir()


def rename(source: Path, target: Path) -> None:
    """Rename, and try again for a second: Windows refuses while a scanner has either file open."""
    for pause in _RENAME_PAUSES:
        with contextlib.suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(pause)
    os.replace(source, target)


def _flush(file: Path) -> None:
    with file.open("r+b") as stream:
        os.fsync(stream.fileno())


def _copy_tree(source: Path, target: Path) -> None:
    """Copy the content alone, so that the copies get the permissions of their new place."""
    target.mkdir()
    for entry in source.iterdir():
        if entry.is_dir():
            _copy_tree(entry, target / entry.name)
        else:
            _flush(shutil.copyfile(entry, target / entry.name))


def _clear(scratch: Path, target: Path) -> None:
    """Empty the scratch folder. If a swap was cut short, the old content goes back first."""
    new, old = scratch / "new", scratch / "old"
    if old.exists() and not target.exists():
        rename(old, target)
    elif old.exists() and new.exists() and scratch.parent == target:
        for entry in old.iterdir():
            shutil.rmtree(target / entry.name, ignore_errors=True)
            rename(entry, target / entry.name)
    for each in (old, new):
        shutil.rmtree(each, ignore_errors=True)


def _swap_folders(target: Path, new: Path, old: Path) -> None:
    if target.is_dir():
        shutil.copymode(target, new)
        rename(target, old)
    rename(new, target)


def _swap_entries(target: Path, new: Path, old: Path) -> None:
    """Swap a folder's entries. Its files, which mark it as whole, go out first and come in last."""
    old.mkdir()
    for entry in sorted(target.iterdir(), key=Path.is_dir):
        if not entry.name.startswith(SCRATCH_PREFIX):
            rename(entry, old / entry.name)
    for entry in sorted(new.iterdir(), key=lambda entry: (entry.is_file(), entry.name)):
        rename(entry, target / entry.name)
    new.rmdir()


def is_empty(folder: Path) -> bool:
    """Tell whether a folder is missing, or holds only a lock and the leavings of a killed write."""
    if not folder.is_dir():
        return not folder.exists()
    with accessing(folder, "read"):
        return all(each.name.startswith((SCRATCH_PREFIX, _LOCK)) for each in folder.iterdir())


def check_writable(target: Path) -> None:
    """Refuse a file that cannot be made. Nothing is left in its folder, which a run may claim."""
    with accessing(target, "written"):
        target.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(prefix=SCRATCH_PREFIX, dir=target.parent).close()


def check_free(folder: Path, marker: str, kind: str, overwrite: bool) -> None:
    """Refuse a folder that has content, unless `marker` shows it to be a `kind` to overwrite."""
    if is_empty(folder):
        return
    if not (folder / marker).is_file():
        raise InputError(f"{folder}: exists and is not {kind}; choose a new or empty folder")
    if not overwrite:
        raise InputError(f"{folder}: already holds {kind}; choose another folder, or overwrite")
