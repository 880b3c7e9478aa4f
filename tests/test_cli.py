import csv
import json
import os
import tomllib
from types import SimpleNamespace

import pytest

import deepbsde_tf as bsde
from tests.helpers import EXAMPLES, assert_brackets, deepbsde

TRADE = (EXAMPLES / "geometric_put.toml").read_text()
EXPIRED = TRADE.replace("maturity = 1.0", "maturity = 0").replace("strike = 100", "strike = 110")


def test_a_real_process_prints_the_result_and_nothing_else():
    done = deepbsde(
        "price", EXAMPLES / "max_call.json", "--json", "--iterations=100", "--paths=8192"
    )
    assert (done.returncode, done.stderr) == (0, "")
    result = json.loads(done.stdout)
    keys = "method seed seconds price std_error lower upper interval delta warnings"
    assert set(keys.split()) <= set(result)
    assert_brackets(SimpleNamespace(**result), 13.902, width=0.01)
    assert len(result["delta"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_check_prints_a_trade_that_reads_back_the_same(run_cli, tmp_path, example):
    status, canonical, _ = run_cli("check", example)
    (tmp_path / "again.toml").write_text(canonical, encoding="utf-8")
    assert status == 0
    assert run_cli("check", tmp_path / "again.toml") == (0, canonical, "")


def test_a_name_outside_the_locales_alphabet_is_still_printed():
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = deepbsde("check", EXAMPLES / "desk_basket.toml", env=environment)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Café" in tomllib.loads(done.stdout)["market"]["names"]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (
            TRADE.replace("strike", "strke"),
            [],
            "[option] strke: unknown key; did you mean 'strike'",
        ),
        (TRADE.replace("geometric-put", "geometric-pt"), [], "did you mean 'geometric-put'"),
        (TRADE.replace("= 0.2", "= 20"), [], "[market] volatility: 20"),
        (TRADE.replace("[option]", "[option"), [], "not valid TOML"),
        (TRADE, ["--method", "forward"], "forward cannot price early exercise"),
        (TRADE, ["--hidden", "32,x"], "hidden (entry 2)"),
        (TRADE, ["--distributed"], "needs TF_CONFIG"),
    ],
    ids=range(7),
)
def test_bad_input_gets_status_2_and_one_line(run_cli, tmp_path, text, flags, message):
    (tmp_path / "trade.toml").write_text(text)
    status, output, error = run_cli("price", tmp_path / "trade.toml", *flags)
    assert (status, output, error.count("\n")) == (2, "", 1)
    assert message in error


def test_a_diverged_run_gets_status_1_and_no_price(run_cli):
    flags = ["--learning-rate", "1e20", "--steps", "2", "--iterations", "20"]
    status, output, error = run_cli("price", EXAMPLES / "geometric_put_european.toml", *flags)
    assert (status, output) == (1, "")
    assert "diverged" in error


def test_one_bad_trade_loses_no_other_and_names_stay_text(run_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"=1+1.toml": EXPIRED, "bad.toml": "", "[red]\x1b.toml": EXPIRED + "[solver]\nseed=3"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    status, output, _ = run_cli("price", *files, "--csv", "out.csv", "--seed", 7, "--out", "runs")
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert status == 2
    assert [row["file"] for row in rows] == ["'=1+1.toml", "bad.toml", "[red]\\x1b.toml"]
    assert [(row["price"], row["seed"]) for row in rows] == [("10.0", "7"), ("", ""), ("10.0", "7")]
    assert "[red]\\x1b.toml: bracket" in output
    assert bsde.load("runs/=1+1").price == 10
    assert run_cli("price", "bad.toml", "--csv", "=1+1.toml")[0] == 2
    assert (tmp_path / "=1+1.toml").read_text() == EXPIRED


def test_solve_reads_a_deepbsde_configuration_and_its_run_exports(run_cli, tmp_path):
    configuration = {
        "eqn_config": {
            "_comment": "",
            "eqn_name": "ReactionDiffusion",
            "dim": 2,
            "num_time_interval": 10,
        },
        "net_config": {
            "y_init_range": [0, 1],
            "num_hiddens": [12, 12],
            "lr_values": [1e-2, 1e-3],
            "lr_boundaries": [300],
            "num_iterations": 400,
            "valid_size": 256,
            "logging_frequency": 100,
            "dtype": "float64",
            "verbose": True,
        },
    }
    (tmp_path / "equation.json").write_text(json.dumps(configuration))
    status, output, _ = run_cli(
        "solve", tmp_path / "equation.json", "--json", "--out", tmp_path / "run"
    )
    result = json.loads(output)
    assert (status, result["method"]) == (0, "guided")
    assert result["price"] == pytest.approx(1.6, rel=0.02)
    assert run_cli("export", tmp_path / "run", tmp_path / "model")[0] == 0
    assert run_cli("plot", tmp_path / "run")[0] == 0


def test_check_spells_out_control_characters_in_names(run_cli, tmp_path):
    names = 'names = ["a\\u009b", "b\\u202e"]\ncorrelation = 0'
    (tmp_path / "trade.toml").write_text(TRADE.replace("assets = 20", names))
    output = run_cli("check", tmp_path / "trade.toml")[1]
    assert output.isascii()
    assert tomllib.loads(output)["market"]["names"] == ["a\u009b", "b\u202e"]


def test_a_books_table_has_every_greek_and_opens_in_excel(run_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "café.toml").write_text(EXPIRED)
    assert run_cli("price", "café.toml", "--csv", "out.csv", "--greeks", "all")[0] == 0
    text = (tmp_path / "out.csv").read_text("utf-8")
    (row,) = csv.DictReader(text.removeprefix("\ufeff").splitlines())
    assert (text[0], row["file"], row["rho"], row["theta"]) == ("\ufeff", "café.toml", "0.0", "0.0")
    assert json.loads(row["delta"]) == pytest.approx([-0.05] * 20)
    assert json.loads(run_cli("price", "café.toml", "--json", "--greeks=none")[1])["delta"] is None


def test_a_table_that_cannot_be_replaced_loses_no_result(run_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        (tmp_path / f"{name}.toml").write_text(EXPIRED)
    assert run_cli("price", "a.toml", "--csv", "out.csv")[0] == 0
    replace = os.replace

    def locked(source, target):
        if os.path.basename(target) == "out.csv":
            raise PermissionError(13, "it is open in a spreadsheet")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    status, output, error = run_cli("price", "a.toml", "b.toml", "--csv", "out.csv")
    assert (status, output.count("bracket")) == (2, 2)
    assert "out.2.csv" in error
    assert len((tmp_path / "out.2.csv").read_text().splitlines()) == 3
