"""Routines as machine code: compiled once for a machine, kept on disk, and called without the GIL.

Numba's own cache trusts a damaged file, misses a change in an inlined helper, and takes longer to
load than a note takes to price. So a routine is kept as an object file, under a key of this
folder's source and with a checksum, and later processes load it with llvmlite alone.
"""

import contextlib
import ctypes
import hashlib
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde_tf.core.atomic import replacing
from deepbsde_tf.core.backend import Array, lazy
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.reuse import compile_cache

llvm = lazy("llvmlite.binding")
Routine = Callable[..., None]  # of arrays in C's order, and whole numbers
_ENTRY = "deepbsde_routine"
_DIGEST = 32  # bytes
_KEPT = 24  # files of other sources and machines, beyond which the oldest go
_lock = threading.Lock()
_loaded: dict[tuple[str, str], Routine] = {}


def routine(module: str, dtype: str, notice: str = "") -> Routine:
    """The `cfunc` that `build(dtype)` returns in a module of this folder.

    A `notice` goes to standard error if it must be compiled first.
    """
    with _lock:
        if (module, dtype) not in _loaded:
            _loaded[module, dtype] = _linked(_object_code(module, dtype, notice))
        return _loaded[module, dtype]


def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    cpu, features = _processor()
    return target.create_target_machine(cpu, features, opt=3, codemodel="jitdefault", jit=True)


def _processor() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell the features on some systems
        return llvm.get_host_cpu_name(), ""


def _key() -> str:
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    machine = repr((llvm.get_process_triple(), _processor(), llvm.llvm_version_info))
    return hashlib.sha256(b"".join([*sources, machine.encode()])).hexdigest()[:24]


def _object_code(module: str, dtype: str, notice: str) -> bytes:
    folder = compile_cache.folder_for("native")
    path = folder and folder / f"{module}-{dtype}-{_key()}.o"
    with contextlib.suppress(OSError):
        stored = path.read_bytes() if path else b""
        if stored[:_DIGEST] == hashlib.sha256(stored[_DIGEST:]).digest():
            return stored[_DIGEST:]
    if notice and sys.stderr is not None:
        print(notice, file=sys.stderr, flush=True)
    code = _compiled(module, dtype)
    with contextlib.suppress(OSError, InputError):
        if path is not None:
            with replacing(path) as scratch:
                scratch.write_bytes(hashlib.sha256(code).digest() + code)
            for old in sorted(path.parent.glob("*.o"), key=lambda f: -f.stat().st_mtime)[_KEPT:]:
                old.unlink()
    return code


@contextlib.contextmanager
def _without_debugging() -> Iterator[None]:
    """Turn off Numba's switches for debugging, under which a routine cannot be built."""
    from numba.core import config

    config.reload_config()  # Otherwise the first compilation would read the variables again.
    before = {name: getattr(config, name) for name in ("DISABLE_JIT", "BOUNDSCHECK")}
    vars(config).update(dict.fromkeys(before, 0))
    try:
        yield
    finally:
        vars(config).update(before)


def _compiled(module: str, dtype: str) -> bytes:
    with _without_debugging():
        function = importlib.import_module(f"{__package__}.{module}").build(dtype)
    code, target = llvm.parse_assembly(function.inspect_llvm()), _target()
    # Once all else is internal, LLVM sees that nothing raises, and drops the calls into Python.
    for each in [*code.functions, *code.global_variables]:
        if each.name == function.native_name:
            each.name = _ENTRY
        elif not each.is_declaration:
            each.linkage = "internal"
    passes = llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(speed_level=1))
    passes.getModulePassManager().run(code, passes)
    needed = [f.name for f in code.functions if f.is_declaration and not f.name.startswith("llvm.")]
    assert not needed, f"a routine must not call {needed}"
    return bytes(target.emit_object(code))


def _linked(code: bytes) -> Routine:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    function = ctypes.CFUNCTYPE(None)(engine.get_function_address(_ENTRY))

    def call(*arguments: Array | int) -> None:
        function(*map(_word, arguments))

    call.engine = engine  # type: ignore[attr-defined]  # it owns the code
    return call


def _word(argument: Array | int) -> ctypes.c_void_p:
    if not isinstance(argument, np.ndarray):
        return ctypes.c_void_p(int(argument))
    assert argument.flags.c_contiguous
    return ctypes.c_void_p(argument.ctypes.data)
