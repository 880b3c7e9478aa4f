import json
import shutil
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import deepbsde_tf as bsde
from deepbsde_tf.cli.equation_files import read_equation
from deepbsde_tf.desk.readers.documents.canonical import describe_trade
from deepbsde_tf.desk.readers.documents.trades import read_trade
from deepbsde_tf.desk.readers.market_data.matrices import read_matrix
from deepbsde_tf.desk.readers.tabular.columns import ASSETS
from deepbsde_tf.desk.readers.tabular.sheets import Sheet
from deepbsde_tf.desk.readers.tabular.tables import read_table
from tests.helpers import EXAMPLES

NAMES = ["Steel", "Café", "A&B Co", "7203"]
MATRIX = np.array([[1, 0.5, -0.25, 0], [0.5, 1, 0.1, 0.3], [-0.25, 0.1, 1, 0.7], [0, 0.3, 0.7, 1]])
TRADE = (EXAMPLES / "geometric_put.toml").read_text()


def read_correlation(path, names):
    return read_matrix(Sheet(path, []), names).among(names)


@st.composite
def spreadsheets(draw):
    """A function that writes rows of cells as some spreadsheet would."""
    delimiter, comma = draw(st.sampled_from([(",", 0), (";", 0), (";", 1), ("\t", 0), ("\t", 1)]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    end, pad = draw(st.sampled_from(["\n", "\r\n", "\r"])), draw(st.sampled_from(["", " "]))
    title, gaps, percent = draw(st.booleans()), draw(st.booleans()), draw(st.booleans())

    def cell(value):
        if isinstance(value, str):
            return value
        text = f"{100 * value:.6g}%" if percent and abs(value) < 1 else f"{value:.6g}"
        return text.replace(".", ",") if comma else text

    def write(path, rows):
        lines = [delimiter.join(pad + cell(value) + pad for value in row) for row in rows]
        lines = ["Market data, close of day"] * title + lines
        path.write_bytes(((end + delimiter * 2) * gaps + end).join(lines).encode(encoding))
        return path

    return write


@given(spreadsheets(), st.permutations(range(3)), st.sampled_from([str.lower, str.upper]))
def test_any_spelling_of_a_table_reads_the_same(tmp_path_factory, write, order, case):
    columns = {"name": NAMES, "spot": [84.5, 1200, 3.25, 7], "volatility": [0.07, 0.2, 0.315, 0]}
    keys = [list(columns)[index] for index in order]
    rows = [[*map(case, keys)], *zip(*(columns[key] for key in keys), strict=True)]
    path = write(tmp_path_factory.mktemp("table") / "assets.csv", rows)
    assert read_table(Sheet(path, []), ASSETS, ["spot"]).columns == columns


@given(
    spreadsheets(),
    st.permutations(range(4)),
    st.booleans(),
    st.booleans(),
    st.sampled_from([np.ones((4, 4)), np.tri(4), np.tri(4).T]),
)
def test_any_layout_of_a_matrix_reads_the_same(tmp_path_factory, write, order, top, side, kept):
    order = order if top or side else list(range(4))
    labels, values = [NAMES[index] for index in order], MATRIX[np.ix_(order, order)]
    rows = [
        [label] * side + [value if keep else "" for value, keep in zip(row, keeps, strict=True)]
        for label, row, keeps in zip(labels, values, kept, strict=True)
    ]
    path = write(tmp_path_factory.mktemp("matrix") / "rho.csv", [[""] * side + labels] * top + rows)
    assert np.array_equal(read_correlation(path, NAMES), MATRIX)


@given(st.text('01.,;-%\n\t "aA', max_size=40) | st.text(max_size=20))
def test_no_text_crashes_the_readers(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("noise") / "file.csv"
    readers = {
        "": lambda: read_correlation(path, ["a", "b"]),
        "name,spot,volatility\n": lambda: read_table(Sheet(path, []), ASSETS, ["spot"]),
        "[market]\n": lambda: read_trade(path),
    }
    for start, read in readers.items():
        path.write_text(start + text, encoding="utf-8")
        try:
            read()
        except bsde.InputError as error:
            complaint = str(error)
        else:
            continue
        assert complaint


@pytest.mark.parametrize(
    "text",
    [
        ",0,1\n0,1.0,0.5\n1,0.5,1.0",
        "0,1\n1.0,0.5\n0.5,1.0",
        "1 0.5\n0.5 1",
        "1,0.5\n1",
        "b,a,\n0.5,1,a\n1,0.5,b",
        ",a,b,remark\na,1,0.5,checked\nb,0.5,1,checked",
        "sep=;\n1;0,5\n0,5;1",
        "ticker,b,a,c\nc,0.1,0.2,1\na,0.5,1,0.2\nb,1,0.5,0.1",
    ],
)
def test_matrices_from_pandas_numpy_and_a_larger_universe(tmp_path, text):
    (tmp_path / "rho.csv").write_text(text)
    matrix = read_correlation(tmp_path / "rho.csv", ["A", "B"])
    assert matrix.tolist() == [[1, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("assets", "name;spot;volatility\nA;1.234;20%", r"row 2: spot: '1.234' could be"),
        ("assets", "name,spot,volatility\nA,100,0,2", "row 2: has 4 cells"),
        ("assets", "name,spot,volatility\nA,100,20", "row 2: volatility: 20 .* percentage"),
        ("assets", "name,spot,volatility\nA,1,0.2\n\nB,,0.2", "row 4: spot: is empty"),
        ("assets", "name,spot,volatility\nA,1,0.2\na,1,0.2", "row 3: name: 'a' stands twice"),
        ("assets", "name,spot,volatility,dividnd\nA,1,0.2,0", "did you mean 'dividend'"),
        ("assets", "name,spot,volatility\nA,1,0.2\nB,2,0.2\nTotal,3,0.4", "row 4: 'Total' looks"),
        ("assets", "name,spot,volatility\nA\0,1,0.2", "line 2 has a NUL"),
        ("assets", "name,spot\nA,1", "needs a column 'volatility'"),
        ("correlation", ",Steel,X\nSteel,1,0\nX,0,1", "has no row for the asset 'Rail'"),
        ("correlation", "1,0\n0.5,1", "row 1: value 2 differs from its mirror"),
        ("correlation", "1,0.5\n0.5x,1", "row 2"),
    ],
)
def test_an_unclear_table_is_refused_with_file_row_and_cause(tmp_path, file, text, message):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    (tmp_path / f"{file}.csv").write_text(text)
    with pytest.raises(bsde.InputError, match=f"{file}.csv: .*{message}"):
        read_trade(tmp_path / "desk_basket.toml")


@pytest.mark.parametrize(
    "data",
    [
        TRADE.encode("utf-8-sig"),
        TRADE.replace("\n", "\r\n").encode("utf-16"),
        TRADE.upper().encode(),
        TRADE.replace("exercise = 10", 'exercise = "10"').encode(),
        json.dumps(tomllib.loads(TRADE)).encode(),
    ],
    ids=["mark", "utf-16", "upper case", "number as text", "json"],
)
def test_any_spelling_of_a_trade_reads_the_same(tmp_path, data):
    (tmp_path / "trade").write_bytes(data)
    clean = describe_trade(read_trade(EXAMPLES / "geometric_put.toml").problem)
    assert describe_trade(read_trade(tmp_path / "trade").problem) == clean


def test_the_desk_example_takes_its_data_from_the_tables():
    problem = read_trade(EXAMPLES / "desk_basket.toml").problem
    assert problem.market.spot == (84.5, 120.25, 47.8, 63.1)
    assert problem.market.correlation[2] == (0.2, 0.25, 1, -0.1)
    assert problem.option.payoff.weights == (0.4, 0.3, 0.5, 0.1)
    assert problem.dates * 365 == pytest.approx([95, 186, 277, 368])


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    (tmp_path / "big.toml").write_bytes(b"#" * (32 * 2**20 + 1))
    with pytest.raises(bsde.InputError, match="larger than the limit of 32 MB"):
        read_trade(tmp_path / "big.toml")


def test_an_equation_file_maps_onto_settings(tmp_path):
    job = read_equation(EXAMPLES / "hjb_lq.json")
    assert (job.settings.method, job.settings.steps, job.settings.hidden) == (
        None,
        20,
        (110, 110),
    )
    assert job.settings.learning_rate_boundaries == (1000,)
    wrong = {"eqn_config": {"eqn_name": "AllenCahn"}, "net_config": {"num_iterations": -1}}
    (tmp_path / "wrong.json").write_text(json.dumps(wrong))
    with pytest.raises(bsde.InputError, match="num_iterations: must be greater"):
        read_equation(tmp_path / "wrong.json")
