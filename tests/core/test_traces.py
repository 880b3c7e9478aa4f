import pytest

from deepbsde_tf.core.backend import graph, tf
from deepbsde_tf.core.reuse import compile_cache, traces
from deepbsde_tf.core.reuse.programs import Programs
from deepbsde_tf.core.reuse.shapes import take_apart


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compile_cache, "_own", [tmp_path])


def adder(total, traced):
    """Adds 0, 1, ..., n - 1 to a variable, in a loop that is a function of its own."""

    def add(n):
        traced.append(n)
        for_each = tf.while_loop(lambda i, _: i < n, lambda i, s: (i + 1, s + i), (0.0, 0.0))
        total.assign_add(for_each[1])
        return {"twice": 2 * n}

    return graph(add)


def test_a_kept_trace_reads_and_writes_the_variables_of_whoever_asks():
    traced, n = [], tf.constant(4.0)
    totals = [tf.Variable(10.0), tf.Variable(20.0)]
    for total in totals:
        add = traces.kept(adder(total, traced), [n], [tf.Variable(0.0), total], "adder")
        assert add(n)["twice"] == 8
    assert len(traced) == 1
    assert [total.numpy() for total in totals] == [16, 26]


@pytest.mark.parametrize("change", ["identity", "source", "unlisted variable"])
def test_a_trace_is_not_kept_for_what_may_be_other_code(change, monkeypatch):
    traced, n = [], tf.constant(4.0)
    for turn in range(2):
        total = tf.Variable(0.0)
        identity = turn if change == "identity" else "adder"
        if change == "source":
            monkeypatch.setattr(traces, "_tracer", lambda turn=turn: turn)
        variables = [] if change == "unlisted variable" else [total]
        traces.kept(adder(total, traced), [n], variables, identity)(n)
        assert total.numpy() == 6
    assert len(traced) == 2


def test_code_with_no_key_is_not_kept(tmp_path):
    programs, total, n = Programs(take_apart((1.0,))[0], "float32", None), tf.Variable(0.0), 4.0
    programs.trace("adder", adder(total, []), [tf.constant(n)], [total])
    assert not any(tmp_path.iterdir())


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path):
    tmp_path.rmdir()
    total, n = tf.Variable(0.0), tf.constant(4.0)
    for _ in range(2):
        traces.kept(adder(total, []), [n], [total], "adder")(n)
    assert total.numpy() == 12
