import io

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from magnusgen.files.data import tables
from magnusgen.files.text import decode

CLEAN = "1.5,-2\n0.25,400\n"
MATRIX = [[1.5, -2], [0.25, 400]]


def parse_table(text, name, columns=2, **keys):
    """The plainest reading."""
    return tables.parse_table(text, name, keys, columns)[0].array


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "1.5\t-2\n0.25\t400",
        "1,5;-2\n0,25;400\n",
        "1,5\t-2\n0,25\t400\n",
        "1,5 -2\n0,25 400\n",
        '"1,5","-2"\n"0,25","400"\n',
        "   1.5000000e+00  -2.0000000e+00\n   2.5000000e-01   4.0000000D+02\n",
        "\n\n1.5, -2,\n,,\n\n.25, +4E2,\n\n",
        "sep=;\n1,5;−2\n0,25;400\n",
        "Drift matrix, run 3 of 2024\n\nx1,x2\n" + CLEAN,
        "Drift,\n" + CLEAN,
        "# made by NumPy\n% or MATLAB\n1.5 -2  # first row\n0.25 400\n",
        "[1.5 -2;\n 0.25 400]\n",
        "[[1.5, -2],\n [0.25, 400]]\n",
        ",0,1\n0,1.5,-2\n1,0.25,400\n",
        '"","V1","V2"\n"1",1.5,-2\n"2",0.25,400\n',
        "name;x;y\nx;1,5;-2\ny;0,25;400\n",
        ",1.5,-2\n,0.25,400\n",
        ",1,2\n1,1.5,-2\n2,0.25,400\n",
        ",10,20\n10,1.5,-2\n20,0.25,400\n",
        '"V 1" "V 2"\n"3" 1.5 -2\n"7" 0.25 400\n',
        '"V1";"V2"\n"1";1,5;-2\n"2";0,25;400\n',
        "t,0\n" + CLEAN,
        "     0    1\n0  1.50   -2\n1  0.25  400\n",
        "\t1\t2\n1\t1,5\t-2\n2\t0,25\t400\n",
        "```csv\n１．５,－２\n0.25,400\n```\n",
    ],
)
def test_a_table_as_people_save_it_equals_the_clean_one(text):
    assert parse_table(text, "b.csv").tolist() == MATRIX


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings_do_not_matter(encoding, newline):
    data = ("Dérive\n" + CLEAN).replace("\n", newline).encode(encoding)
    assert parse_table(decode(data, "b.csv"), "b.csv").tolist() == MATRIX


@pytest.mark.parametrize(
    "text",
    ["1+2i,-i\n0.5i,3", "1+2j -1j\n.5j 3", "1 + 2i   0 - 1i\n0 + 0.5i   3 + 0i", "(1+2j) (0+-1j)\n(0+5e-1j) (3+0j)",
     "1+2i;-1i\n0,5i;3", "1 + 2*I, -I\n0.5im, 3"],
)  # fmt: skip
def test_complex_entries_may_be_spelt_as_in_matlab_numpy_or_julia(text):
    assert parse_table(text, "b.csv").tolist() == [[1 + 2j, -1j], [0.5j, 3]]


def test_a_column_with_commas_is_read_as_the_caller_expects():
    assert parse_table("0\n0,5\n1", "t.csv", columns=1).tolist() == [[0], [0.5], [1]]
    assert parse_table("1,5\n2,5", "b.csv", columns=2).tolist() == [[1, 5], [2, 5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,500\t2\n3\t4", "line 1: '1,500' may be 1.500 or 1500"),
        ("1,5;2\n3;4.5", "line 1: '1,5' has a comma but '4.5' on line 2 has a point"),
        ("1.0,2\n\n3,4,5", "line 3: the row has 3 entries, but line 1 has 2"),
        ("1,,2\n3,4,5", "line 1, entry 2: the entry is empty"),
        ("1.0,O.5\n3.0,4", "line 1, entry 2: 'O.5' is not a number"),
        ("l.0,0.5\n3.0,4", "line 1, entry 1: 'l.0' is not a number"),
        ("1.0,2\n#N/A,4\n5,6", "line 2, entry 1: '#N/A' is not a number"),
        ("1.0,2\n3,NaN", "line 2, entry 2: 'NaN' is not finite"),
        ("1.0e+03 *\n\n1.5 2\n3 4", "line 1, entry 2"),
        ("1.0,2\n3,4\nend of data", "line 3"),
        ("1.0,(2)\n3,4", r"line 1, entry 2: '\(2\)' is not a number"),
        ("t\nn/a\n0.5\n1", "line 2, entry 1: 'n/a' is not a number"),
        ("t\nabout 0\n0.5\n1", "line 2, entry 1: 'about 0' is not a number"),
        ("only words", "line 1"),
    ],
)
def test_a_doubtful_table_is_refused_with_file_line_and_cause(text, message):
    with pytest.raises(ValueError, match=f"^b.csv, {message}"):
        parse_table(text, "b.csv")


@settings(max_examples=100)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(allow_nan=False, allow_infinity=False)),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (", ", ".")]),
    st.sampled_from(["", "A title"]),
)
def test_what_numpy_writes_is_read_back_exactly(table, marks, title):
    assume(table.size > 1 or marks[1] == ".")  # A lone "1,5" is a row of two.
    file = io.StringIO()
    np.savetxt(file, table, delimiter=marks[0], header=title, comments="")
    text = file.getvalue().replace(".", marks[1])
    np.testing.assert_array_equal(parse_table(text, "b.csv", columns=min(table.shape[1], 2)), table)


@settings(max_examples=400)
@given(st.binary(max_size=40) | st.text('0123.,;\t\n\r "+-eijd#%()[]|*x', max_size=40).map(str.encode))
def test_any_bytes_give_a_finite_table_or_an_error_that_names_the_file(data):
    try:
        table = parse_table(decode(data, "b.csv"), "b.csv")
    except ValueError as error:
        assert str(error).startswith(("b.csv: ", "b.csv, line "))
    else:
        assert table.ndim == 2 and table.size and np.isfinite(table).all()


def test_keys_drop_a_header_and_row_labels_whatever_they_hold():
    text = "2024,0.1,0.2\n2024-01-01,1.5,-2\n2024-01-02,0.25,400\n"
    assert parse_table(text, "b.csv", header=True, index=True).tolist() == MATRIX
    assert parse_table("1,500\t2\n3\t4", "b.csv", decimal=",").tolist() == [[1.5, 2], [3, 4]]


FORMS = {
    "plain": lambda k, line: line,
    "tabs": lambda k, line: line.replace(",", "\t"),
    "spaces": lambda k, line: "  " + line.replace(",", "   ").replace("e", "D"),
    "decimal commas": lambda k, line: line.replace(",", ";").replace(".", ",") + ";",
    "row names": lambda k, line: f"id{k},{line}",
    "quoted": lambda k, line: '"' + line.replace(",", '","') + '"',
}


def long_table(shape, form="plain"):
    table = np.random.default_rng(0).normal(size=shape)
    return table, [FORMS[form](k, ",".join(f"{x:.17e}" for x in row)) for k, row in enumerate(table)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(6000, 3), (4, 5000)], ids=["long", "wide"])
def test_a_clean_body_is_never_read_cell_by_cell(monkeypatch, shape, form):
    table, lines = long_table(shape, form)
    monkeypatch.delattr(tables.cells, "numbers")
    np.testing.assert_array_equal(parse_table("A title\n" + "\n".join(lines), "b.csv"), table)


def test_a_long_table_may_have_comments_and_complex_entries_far_down():
    table, lines = long_table((12000, 2))
    lines[9000], table = "# a pause\n\n1 + 2i, 3  # odd", table.astype(complex)
    table[9000] = 1 + 2j, 3
    np.testing.assert_array_equal(parse_table("\n".join(lines), "b.csv"), table)


@pytest.mark.parametrize(
    ("line", "message"),
    [("1,nan", "is not finite"), ("1,2,3", "has 3 entries, but line 1 has 2"), ('"1,5",2', "has a comma but")],
)
def test_a_slip_far_down_a_long_table_is_refused_with_its_line(line, message):
    lines = long_table((12000, 2))[1]
    lines[11000] = line
    with pytest.raises(ValueError, match=f"line 11001.*{message}"):
        parse_table("\n".join(lines), "b.csv")
