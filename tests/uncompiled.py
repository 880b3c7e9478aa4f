"""The same graphs without XLA, which halves the time of a small run; as a script, the command."""

from deepbsde_tf import _backend, cli
from deepbsde_tf._backend import graph
from deepbsde_tf.reuse import compile_cache


def compile_nothing(function, jit_compile=False, **options):
    return graph(function, **options)


if __name__ == "__main__":
    _backend.graph = compile_nothing
    compile_cache.in_use = lambda: False  # these traces are not those of a compiled run
    cli.main()
