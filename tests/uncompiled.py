"""The same graphs without XLA, which halves the time of a small run; as a script, the command."""

from deepbsde_tf import _backend, cli
from deepbsde_tf._backend import graph
from deepbsde_tf.methods.bracket.bracket_scheme import BracketScheme
from deepbsde_tf.methods.control.control_scheme import ControlScheme
from deepbsde_tf.reuse import compile_cache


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
