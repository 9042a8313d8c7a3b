"""Tables with notes, units and formulas beside their numbers, as people save them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from magnusgen.files.problems.problem import read_problem

pytestmark = pytest.mark.filterwarnings("error")
THREE = "drift = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]"


@pytest.fixture
def read(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("saved"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def read(*lines, table=""):
        Path("table.csv").write_text(table, "utf-8")
        Path("p.toml").write_text("\n".join([*lines, "ts = [0, 1]"]), "utf-8")
        return read_problem("p.toml")

    return read


@pytest.mark.parametrize("separator", [";", "\t", "|", " "])
@pytest.mark.parametrize("key", ["", ', decimal = ","'])
def test_a_label_does_not_swallow_the_digits_before_a_decimal_comma(read, separator, key):
    table = Path("x0_labels_decimal_comma.csv").read_text().replace(";", separator)
    assert read(THREE, f'x0 = {{ file = "table.csv"{key} }}', table=table).keywords["x0"].tolist() == [
        1250.5,
        2.25,
        -0.75,
    ]


def test_labels_and_commas_between_blanks_get_a_warning_if_no_header_tells(read):
    with pytest.warns(UserWarning, match="can be read in 2 ways"):
        read(THREE, 'x0 = "table.csv"', table="water 1250,5\nsalt 2,25\nsugar 0,75\n")


def test_a_column_of_text_is_left_out_and_named(read):
    problem = read(THREE, 'x0 = "x0_text_column.csv"')
    assert problem.keywords["x0"].tolist() == [1.5, 2.5, 3.5] and "column 2 (note) left out" in problem.readings[0]
    assert read('drift = "drift_labels_last.csv"').sde.drift.tolist() == [[-1, 0.5], [0, -2]]


@pytest.mark.parametrize(
    "table",
    [
        "kind,x0\nsolid,1.5\nsolid,2.5\ngas,3.5",
        "name,x0,note\na,1.5,\nb,2.5,see run 3\nc,3.5,",
        'x0;note\n1,5;"dry, 2nd try"\n2,5;n/a\n3,5;wet',
        '"x0" "note"\n"1" 1.5 "dry"\n"2" 2.5 "dry"\n"3" 3.5 "wet"',
        "name,x0,note\n-,mol/l,\na,1.5,dry\nb,2.5,dry\nc,3.5,wet",
        'x0,note\n1.5,"two\nlines"\n2.5,"40 K, dry"\n3.5,2 of 3\n',
        "x0\n1/s\n1.5\n2.5\n3.5",
    ],
)
def test_notes_and_units_may_stand_anywhere(read, table):
    assert read(THREE, 'x0 = "table.csv"', table=table).keywords["x0"].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    "table",
    ["1,2\n3,x", "1,x\n3,4", "a,b\n-,-\n1,2\n3,4", "a;b\nNA;-\n1;2\n3;4", "1,2,5 kg\n3,4,6 kg", "a,b\nx,7\n1,2\n3,4"],
)
def test_bad_and_missing_numbers_pass_for_neither(read, table):
    with pytest.raises(ValueError, match="not a number"):
        read('drift = "table.csv"', table=table)


def test_a_row_of_units_is_left_out_of_paths(read):
    problem = read("diffusion = 0.5", 'brownian = "paths_units_row.csv"')
    assert np.exp(0.5 * problem.keywords["brownian"].values()[:, -1] - 0.125).mean() == pytest.approx(
        0.820295, abs=1e-6
    )
    assert "line 2 as units" in problem.readings[0]


def test_formulas_that_were_never_calculated_are_refused_and_an_empty_result_is_an_empty_cell(read):
    with pytest.raises(ValueError, match="never calculated"):
        read('drift = "drift_uncalculated.xlsx"')
    assert read('drift = "drift_blank_formula.xlsx"').sde.drift.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("drift", ["[[-1]]", "“−1”", "‘-1’", '"-1” # it’s “slow”'])
def test_curly_quotes_are_text_within_a_string_and_quotes_outside(read, drift):
    title = 'title = "The “slow” mode"' if "#" not in drift else ""
    assert read(title, f"drift = {drift}").sde.drift.tolist() == [[-1]]
