"""The same graphs without XLA, which halves the time of a small run; as a script, the command."""

from deepbsde_tf import _backend, cli
from deepbsde_tf._backend import graph


def compile_nothing(function, jit_compile=False, **options):
    return graph(function, **options)


if __name__ == "__main__":
    _backend.graph = compile_nothing
    cli.main()
