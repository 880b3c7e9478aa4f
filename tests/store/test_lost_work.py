"""No failed write, unreadable file, kill or second run costs a result or gives a wrong one."""

import errno
import json
import os
import pickle
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core import atomic
from deepbsde_tf.core.backend import keras, tf
from deepbsde_tf.desk.book import task
from deepbsde_tf.store import runs
from deepbsde_tf.training.checkpoint import Checkpoint, TrainingState
from tests.desk.book.plain_book import CALLS, MARKET, digits, write
from tests.helpers import ANSWERS, FIXTURES, market

EXPIRED = market(spot=90), bsde.Option(bsde.Put(strike=100), maturity=0)
SHARES = {"id": "shares", "share": "A", "quantity": 5}
TRADE = market(assets=2), bsde.Option(bsde.GeometricPut(strike=100), maturity=1)
TINY = {"method": "backward", "steps": 2, "iterations": 10, "paths": 256, "greeks": "none"}


def fill_the_disk(monkeypatch, name=""):
    """Fail the writes of all files whose names begin with `name`."""
    replace = os.replace

    def failing(source, target):
        if Path(target).name.startswith(name):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)


def book_day(folder, day, spot=100, trades=(SHARES, *CALLS[:2])):
    given = bsde.BlackScholes(valuation_date=day, **MARKET | {"spot": [spot, 50, 20]})
    return bsde.price_book(given, list(trades), out=folder, paths=2048, greeks="none")


def test_a_price_that_cannot_be_saved_is_printed_and_the_earlier_run_stays(
    run_cli, tmp_path, monkeypatch
):
    run, file = shutil.copytree(FIXTURES / "bracket", tmp_path / "run"), tmp_path / "put.json"
    option = {"payoff": "put", "strike": 100, "maturity": 0}
    terms = {"market": {"spot": 90, "volatility": 0.2, "rate": 0}, "option": option}
    file.write_text(json.dumps(terms))
    fill_the_disk(monkeypatch, "run.json")
    status, output, error = run_cli("price", file, "--json", "--out", run, "--overwrite")
    assert (status, json.loads(output)["price"]) == (2, 10)
    assert "No space left on device; the run was not saved" in error
    assert bsde.load(run).price == ANSWERS["bracket"]["price"]
    with pytest.raises(bsde.InputError, match="price=10") as failure:
        bsde.price(*EXPIRED, out=tmp_path / "other")
    assert failure.value.solution.price == 10


def test_a_checkpoint_that_cannot_be_written_does_not_end_the_run(tmp_path, monkeypatch):
    Checkpoint(tmp_path).write(TrainingState(0, 10, {}, [], {}))
    fill_the_disk(monkeypatch)
    Checkpoint(tmp_path).write(TrainingState(0, 20, {}, [], {}))
    assert Checkpoint(tmp_path, resume=True).saved.iteration == 10


def test_a_rename_that_is_refused_for_a_moment_is_tried_again(tmp_path, monkeypatch):
    replace, refusals = os.replace, iter([True, True])

    def busy(source, target):
        if next(refusals, False):
            raise PermissionError(errno.EACCES, "in use by another process")
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)
    bsde.price(*EXPIRED, out=tmp_path)
    assert bsde.load(tmp_path).price == 10


def test_a_second_writer_of_a_folder_is_refused(tmp_path):
    solution = bsde.price(*EXPIRED)
    with atomic.claimed(tmp_path / "run"):
        for second in (solution.save, lambda out, **flags: bsde.price(*EXPIRED, out=out, **flags)):
            with pytest.raises(bsde.InputError, match="another run is using this folder"):
                second(tmp_path / "run", overwrite=True)
    assert not list(tmp_path.iterdir())


def test_replaced_files_keep_their_permissions_and_new_ones_get_the_usual(tmp_path):
    def modes():
        return {stat.S_IMODE(file.stat().st_mode) for file in (tmp_path / "run").iterdir()}

    (tmp_path / "usual").touch()
    bsde.load(FIXTURES / "bracket").save(tmp_path / "run")
    assert modes() == {stat.S_IMODE((tmp_path / "usual").stat().st_mode)}
    for file in (tmp_path / "run").iterdir():
        file.chmod(0o600)
    bsde.price(*EXPIRED, out=tmp_path / "run", overwrite=True)
    assert modes() == {0o600}


@pytest.mark.parametrize("in_place", [False, True])
def test_a_folder_is_old_or_new_wherever_its_replacement_fails(tmp_path, monkeypatch, in_place):
    target, rename = tmp_path / "model", atomic.rename
    monkeypatch.setattr(os.path, "ismount", lambda _: in_place)

    def replace_with(text):
        with atomic.replacing_folder(target) as new:
            (new / "part").mkdir(parents=True)
            for name in ("marker", "part/file"):
                (new / name).write_text(text)

    def content():
        return {file.read_text() for file in tmp_path.rglob("*") if file.is_file()}

    replace_with("old")
    for failing in range(4 if in_place else 2):
        calls = iter(range(99))

        def interrupted(*paths, calls=calls, failing=failing):
            if next(calls) == failing:
                raise KeyboardInterrupt
            rename(*paths)

        monkeypatch.setattr(atomic, "rename", interrupted)
        with pytest.raises(KeyboardInterrupt):
            replace_with("new")
        assert content() == {"old"}
        assert sorted(each.name for each in target.iterdir()) == ["marker", "part"]
    (tmp_path / ".partial-model" / "new").mkdir(parents=True)  # as a kill leaves it
    monkeypatch.setattr(os.path, "ismount", lambda _: False)
    replace_with("new")
    assert (content(), list(tmp_path.iterdir())) == ({"new"}, [target])


def test_a_killed_second_run_of_a_day_changes_nothing_for_the_next(tmp_path, monkeypatch):
    book_day(tmp_path / "whole", "2027-01-04")
    shutil.copytree(tmp_path / "whole", tmp_path / "killed")
    priced = task._priced

    def killed_at_the_last_trade(asked):
        if asked.problem.x0[0] == 50:
            raise KeyboardInterrupt
        return priced(asked)

    with monkeypatch.context() as patch:
        patch.setattr(task, "_priced", killed_at_the_last_trade)
        for day in ("2027-01-04", "2027-01-05"):
            with pytest.raises(KeyboardInterrupt):
                book_day(
                    tmp_path / "killed", day, 130, [SHARES, CALLS[0], CALLS[2] | {"assets": "B"}]
                )
    whole, killed = (book_day(tmp_path / name, "2027-01-06", 101) for name in ("whole", "killed"))
    assert whole.pnl > 5
    assert (killed.pnl, killed.explain) == (whole.pnl, whole.explain)


def test_a_last_day_that_cannot_be_read_gives_no_profit(tmp_path, monkeypatch):
    book_day(tmp_path, "2027-01-04")
    read = Path.read_bytes
    for name in ("positions.json", "values.json", "entry.json"):

        def locked(path, name=name):
            if path.name == name and "2027-01-04" in path.parts:
                raise PermissionError(errno.EACCES, "Permission denied")
            return read(path)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "read_bytes", locked)
            with pytest.raises(bsde.InputError, match=f"{name}: cannot be read: Permission denied"):
                book_day(tmp_path, "2027-01-05")
    next(tmp_path.glob("2027-01-04/a-*/run.json")).write_text("{")
    later = book_day(tmp_path, "2027-01-05")
    assert (later.pnl, later.not_compared) == (None, ["a"])
    assert "P&L           not known" in repr(later)
    (tmp_path / "2027-01-04" / "positions.json").write_text("{")
    with pytest.raises(bsde.InputError, match=r"positions\.json: is damaged"):
        book_day(tmp_path, "2027-01-05")


def test_a_book_on_a_full_disk_is_printed_and_then_fails(run_cli, tmp_path, monkeypatch):
    fill_the_disk(monkeypatch, "values.json")
    words = ["book", write(tmp_path, [SHARES]), "--json", "--out", tmp_path / "runs"]
    status, output, error = run_cli(*words)
    assert (status, digits(output)[-1]["value"]) == (2, 500)
    assert "the day was not saved in full" in error


def test_a_worker_with_other_source_is_refused(monkeypatch):
    asked = task.Task(None, None, None, None)
    monkeypatch.setattr(task, "source_digest", lambda: "edited")
    with pytest.raises(bsde.RunError, match=r"a worker has .*source edited"):
        task.carry_out(asked)


def test_a_market_fitted_by_another_processor_is_the_same_request(tmp_path):
    bsde.price(*EXPIRED, out=tmp_path)
    rounded, other = (market(spot=90, volatility=0.2 + change) for change in (1e-13, 1e-5))
    assert bsde.price(rounded, EXPIRED[1], out=tmp_path, resume=True).price == 10
    with pytest.raises(bsde.InputError, match="holds another trade"):
        bsde.price(other, EXPIRED[1], out=tmp_path, resume=True)


def functional(inputs, outputs, middle=None):
    x = keras.Input([inputs])
    hidden = (middle or keras.layers.Dense(4, "tanh"))(x)
    return keras.Model(x, keras.layers.Dense(outputs)(hidden))


def test_functional_models_come_back_and_no_stored_code_is_run(tmp_path):
    from deepbsde_tf.networks.frozen import Frozen

    stops = [keras.callbacks.EarlyStopping("loss", mode="min")]
    found = bsde.price(*TRADE, network=functional, callbacks=stops, out=tmp_path / "run", **TINY)
    states = np.array([[95.0, 100.0]], "float32")
    for again in (bsde.load(tmp_path / "run"), pickle.loads(pickle.dumps(found))):
        assert again.z(0.5, states) == pytest.approx(found.z(0.5, states), abs=1e-6)
    found.subnetwork(1).save(tmp_path / "one.keras")
    one = keras.models.load_model(tmp_path / "one.keras")
    assert one(states).numpy() == pytest.approx(found.z(0.5, states), abs=1e-5)

    stored = json.loads((tmp_path / "run" / "run.json").read_text())
    del stored["checksum"]
    programs = (
        Frozen.model(tf.sin, 2, 2, "float32"),
        functional(2, 2, keras.layers.Lambda(keras.activations.relu)),
    )
    for program in programs:
        stored["networks"]["models"] = [keras.saving.serialize_keras_object(program)]
        plain = json.loads(json.dumps(stored))
        edited = json.dumps(plain | {"checksum": runs.checksum(plain)})
        (tmp_path / "run" / "run.json").write_text(edited)
        with pytest.raises(bsde.InputError, match=r"load\(folder, network="):
            bsde.load(tmp_path / "run")


def test_the_bytecode_of_a_lambda_is_not_stored(tmp_path):
    def network(inputs, outputs):
        return functional(inputs, outputs, keras.layers.Lambda(lambda x: x * x))

    found = bsde.price(*TRADE, network=network, out=tmp_path, **TINY | {"iterations": 0})
    assert "lambda" not in (tmp_path / "run.json").read_text().lower()
    assert bsde.load(tmp_path, network=network).z(0.5, [90, 99]) == pytest.approx(
        found.z(0.5, [90, 99])
    )
