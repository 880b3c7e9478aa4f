"""Traced and compiled code, kept on disk from one process to the next.

XLA trusts whatever its folder holds, and fails on a damaged or vanished entry. So each process
gets a folder of its own, with links to the entries whose checksums are right, and publishes what
it compiled as it ends.
"""

import atexit
import contextlib
import hashlib
import importlib.metadata
import os
import platform
import shutil
import tempfile
import time
from pathlib import Path

import platformdirs

from deepbsde_tf._version import __version__
from deepbsde_tf.core import backend as _backend

MAX_BYTES = 200 * 2**20
_SPARE_BYTES = 500 * 2**20  # on a fuller disk, a failed write would end the run
_STALE = 7 * 24 * 3600  # seconds, after which a process's folder is taken for a killed one's
_OFF = ("0", "off", "no", "false")
_stated: list[str | os.PathLike[str]] = []  # the folder, if a call has named it
_own: list[Path] = []  # this process's folder, once the cache is in use


def use_compile_cache(folder: str | os.PathLike[str] | None = None) -> bool:
    """Keep compiled code between processes. Call it before TensorFlow is first imported.

    The default folder is DEEPBSDE_CACHE, or else the user's cache directory. Returns whether the
    cache is in use: it is not if that variable says "off", or if the folder cannot be trusted.
    """
    if in_use() or _backend.is_loaded():
        return in_use()
    _stated[:] = [folder] if folder else _stated
    try:
        shared = folder_for(f"xla-{_machine_key()}")
        if shared is None or shutil.disk_usage(shared).free < _SPARE_BYTES or "'" in str(shared):
            return False
        own = Path(tempfile.mkdtemp(prefix="run-", dir=shared)).resolve()
    except OSError:
        return False
    link_sound_entries(shared, own)
    atexit.register(publish, own, shared, os.getpid())
    _backend.xla_flags.append(f"--tf_xla_persistent_cache_directory='{own}'")
    _own.append(own)
    return True


def turn_off() -> None:
    _stated[:] = [_OFF[0]]


def folder_for(kind: str) -> Path | None:
    """One kind's subfolder; None if the cache is off, or cannot be trusted."""
    stated = next(iter(_stated), os.environ.get("DEEPBSDE_CACHE"))
    if str(stated).lower() in _OFF:
        return None
    try:
        root = Path(stated or platformdirs.user_cache_dir("deepbsde_tf"))
        if not (stated or root.is_absolute()):  # The "~" of a user with no home stays as it is.
            return None
        return _private(_private(root, strict=not stated) / kind)
    except (OSError, RuntimeError):
        return None


def in_use() -> bool:
    return bool(_own)


def read(name: str) -> bytes | None:
    """An entry of our own making, if the cache has it."""
    try:
        return (_own[0] / f"{name}.pb").read_bytes()
    except OSError:
        return None


def write(name: str, content: bytes) -> None:
    """Add an entry, whole or not at all."""
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=_own[0], delete=False) as scratch:
            scratch.write(content)
        os.replace(scratch.name, _own[0] / f"{name}.pb")


def _private(folder: Path, strict: bool = True) -> Path:
    """The entries are machine code, so nobody else may be able to write them."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if strict and hasattr(os, "getuid"):
        status = folder.stat()
        if status.st_uid != os.getuid() or status.st_mode & 0o022:
            raise PermissionError(folder)
    return folder


def _machine_key() -> str:
    """Of all that decides which machine code is right."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = sorted({line for line in lines if line.startswith(("model name", "flags", "Features"))})
    versions = [d.version for d in importlib.metadata.distributions(name="tensorflow")]
    parts = [__version__, *versions, platform.machine(), *(cpu or [platform.node()])]
    parts.append(os.environ.get("XLA_FLAGS", ""))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


def _checksum(path: Path) -> str:
    return hashlib.sha1(path.read_bytes(), usedforsecurity=False).hexdigest()


def link_sound_entries(shared: Path, own: Path) -> None:
    """An entry is stored as CHECKSUM.NAME; one that fails its checksum is removed."""
    for entry in shared.glob("*.pb"):
        with contextlib.suppress(OSError):
            checksum, _, name = entry.name.partition(".")
            if _checksum(entry) == checksum:
                os.link(entry, own / name)
            else:
                entry.unlink()


def publish(own: Path, shared: Path, process: int) -> None:
    """Move new entries to the shared folder, and keep the newest within `MAX_BYTES`."""
    if process != os.getpid():  # a forked child leaves this to its parent
        return
    for entry in own.glob("*.pb"):
        with contextlib.suppress(OSError):
            if entry.stat().st_nlink == 1:
                entry.replace(shared / f"{_checksum(entry)}.{entry.name}")
    shutil.rmtree(own, ignore_errors=True)
    with contextlib.suppress(OSError):
        entries = [(entry.stat(), entry) for entry in shared.parent.glob("xla-*/*.pb")]
        total = 0
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            total += status.st_size
            if total > MAX_BYTES:
                entry.unlink()
        for folder in shared.parent.glob("xla-*/run-*"):
            if time.time() - folder.stat().st_mtime > _STALE:
                shutil.rmtree(folder, ignore_errors=True)
