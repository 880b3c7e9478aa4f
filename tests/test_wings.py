"""Solving an equation loads nothing of the desk, and a bounded part of the package."""

import ast
import io
import json
import subprocess
import sys
import tokenize
from pathlib import Path

import pytest

from tests.helpers import ROOT

PROGRAM = """
import json, sys
import deepbsde_tf as bsde
put = bsde.equations.GeometricPutOption(dim=2, exercise=sys.argv[1])
solution = bsde.solve(put, steps=2, iterations=10, paths=256, out=sys.argv[2])
bsde.load(sys.argv[2]).z(0, [100, 100]), solution._repr_html_()
print(json.dumps({k: getattr(m, "__file__", None) for k, m in list(sys.modules.items())}))
"""


def lines_of_code(path):
    source = Path(path).read_text("utf-8")
    texts = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Expr))
    documented = {
        line
        for node in texts
        if isinstance(node.value, ast.Constant)
        for line in range(node.lineno, node.end_lineno + 1)
    }
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    used = {t.start[0] for t in tokens if t.type != tokenize.COMMENT and t.string.strip()}
    return len(used - documented)


@pytest.mark.slow
@pytest.mark.parametrize("exercise", ["european", "2"])
def test_an_equation_needs_no_desk(exercise, tmp_path):
    command = [sys.executable, "-c", PROGRAM, exercise, str(tmp_path)]
    loaded = json.loads(subprocess.run(command, capture_output=True, check=True, cwd=ROOT).stdout)
    assert not {"deepbsde_tf.desk", "QuantLib", "numba"} & loaded.keys()
    ours = [file for name, file in loaded.items() if name.startswith("deepbsde_tf")]
    assert sum(map(lines_of_code, ours)) < 10_000
