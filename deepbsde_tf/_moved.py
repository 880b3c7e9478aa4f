"""Modules of earlier releases that defined public names, under their old paths."""

import importlib
import sys

_MOVED = {
    "compile_cache": "reuse.compile_cache",
    "equations.base": "equations.equation",
    "markets.base": "markets.market",
}


def keep_old_paths() -> None:
    for old, new in _MOVED.items():
        module = sys.modules[f"deepbsde_tf.{old}"] = importlib.import_module(f"deepbsde_tf.{new}")
        parent, _, name = f"deepbsde_tf.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)
