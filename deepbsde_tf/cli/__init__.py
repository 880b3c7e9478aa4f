"""The `deepbsde` command."""

import importlib
import io
import sys

from deepbsde_tf.cli.commands import app
from deepbsde_tf.core import backend as _backend
from deepbsde_tf.core.errors import InputError, RunError
from deepbsde_tf.core.terminal import tell


def main() -> None:
    # Keras would spend a third of its start-up on these, for features that no command uses.
    _backend.unwanted_imports[:] = ["scipy.signal", "matplotlib", "pandas", "IPython"]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not exist in the locale's alphabet
        sys.stdout.reconfigure(errors="backslashreplace")
    if sys.argv[1:2] not in (
        ["solve"],
        ["study"],
    ):  # An equation need not wait for the desk to load.
        importlib.import_module("deepbsde_tf.cli.trades")
    try:
        app(prog_name="deepbsde")
    except (InputError, RunError, OSError) as error:
        tell("error", error)
        sys.exit(1 if isinstance(error, RunError) else 2)
