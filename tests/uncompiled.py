"""The same graphs without XLA, which halves the time of a small run; as a script, the command."""

from deepbsde_tf import cli
from deepbsde_tf.core import backend as _backend
from deepbsde_tf.core.backend import graph
from deepbsde_tf.core.reuse import compile_cache
from deepbsde_tf.solvers.bracket.bracket_scheme import BracketScheme
from deepbsde_tf.solvers.control.control_scheme import ControlScheme


def compile_nothing(function, jit_compile=False, **options):
    return graph(function, **options)


def turn_xla_off(assign=setattr):
    """A batch then stays whole too: each operation costs the same on half of it."""
    assign(_backend, "graph", compile_nothing)
    for scheme in (BracketScheme, ControlScheme):
        assign(scheme, "side_by_side", 1)


if __name__ == "__main__":
    turn_xla_off()
    compile_cache.in_use = lambda: False  # these traces are not those of a compiled run
    cli.main()
