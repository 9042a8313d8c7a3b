import numpy as np
import openpyxl
import pytest
import scipy.io
from scipy import sparse

from magnusgen.files.data import arrays
from magnusgen.files.data.readings import DataFile

B = np.array([[1.5, -2], [0, 400]])


def read_array(path, variable=None, likely=()):
    return arrays.read_array(DataFile(path, path.name, variable), likely, columns=2)[0].array


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


WRITERS = {
    "b.xlsx": lambda path, b: write_workbook(path, B=[[str(x) if x.imag else x.real for x in r] for r in b.tolist()]),
    "b.npy": np.save,
    "b.npz": np.savez,
    "sparse.npz": lambda path, b: sparse.save_npz(path, sparse.csr_array(b)),
    "b.mat": lambda path, b: scipy.io.savemat(path, {"B": b}),
    "sparse.mat": lambda path, b: scipy.io.savemat(path, {"B": sparse.csc_array(b)}),
    "b.mtx": scipy.io.mmwrite,
    "sparse.mtx": lambda path, b: scipy.io.mmwrite(path, sparse.coo_array(b)),
    "B.TXT": np.savetxt,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("matrix", [B, B * (1 - 2j), np.array([[1, 2], [2, 1]])], ids=["real", "complex", "integer"])
@pytest.mark.filterwarnings("error")
def test_every_format_gives_back_what_numpy_or_scipy_wrote(tmp_path, name, matrix):
    WRITERS[name](tmp_path / name, matrix)
    np.testing.assert_array_equal(read_array(tmp_path / name), matrix)


@pytest.mark.parametrize("name", ["sparse.npz", "sparse.mat", "sparse.mtx"])
def test_a_large_sparse_matrix_stays_sparse(tmp_path, name):
    WRITERS[name](tmp_path / name, np.eye(50, k=1))
    assert read_array(tmp_path / name).nnz == 49


@pytest.mark.parametrize("name", ["b.npy", "b.npz", "sparse.npz", "b.mat", "sparse.mtx", "b.xlsx"])
@pytest.mark.parametrize("share", [0, 0.3, 0.85])
def test_a_file_that_is_cut_short_is_refused_by_name(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path, B)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=name):
        read_array(path)


@pytest.mark.parametrize("name", ["b.npy", "b.npz"])
def test_pickles_are_not_loaded(tmp_path, name):
    WRITERS[name](tmp_path / name, np.array([{}, 1], dtype=object))
    with pytest.raises(ValueError, match="cannot be read as a NumPy"):
        read_array(tmp_path / name)


def test_a_variable_is_chosen_by_name_or_the_choices_are_listed(tmp_path):
    path = tmp_path / "m.mat"
    scipy.io.savemat(path, {"A": 2 * B, "drift": B, "note": "text"})
    np.testing.assert_array_equal(read_array(path, "A"), 2 * B)
    np.testing.assert_array_equal(read_array(path, likely=["drift"]), B)
    with pytest.raises(ValueError, match="several variables; choose one of A, drift, note"):
        read_array(path)
    with pytest.raises(ValueError, match="not numbers"):
        read_array(path, "note")


def test_matlab_text_is_read_and_version_seven_three_names_the_remedy(tmp_path):
    np.savetxt(tmp_path / "b.mat", B)
    np.testing.assert_array_equal(read_array(tmp_path / "b.mat"), B)
    (tmp_path / "b.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(600))
    with pytest.raises(ValueError, match="-v7"):
        read_array(tmp_path / "b.mat")


def test_matrix_market_is_read_in_any_encoding_and_never_truncates_a_number(tmp_path):
    path, head = tmp_path / "b.mtx", "%%MatrixMarket matrix coordinate real general\r\n% B\r\n\r\n2 2 3\r\n"
    path.write_bytes((head + "1\t1\t+1.5\r\n\r\n1 2 -2\r\n2 2 4D+2").encode("utf-16"))
    np.testing.assert_array_equal(read_array(path), B)
    path.write_bytes((head + "1 1 1,5\n1 2 -2\n2 2 400\n").encode())
    with pytest.raises(ValueError, match="b.mtx, line 5: got '1 1 1,5'"):
        read_array(path)


def test_a_sheet_is_chosen_by_name_and_its_margins_and_labels_are_left_out(tmp_path):
    path, rows = tmp_path / "m.xlsx", [[], [None, None, "x", "y"], [None, "x", 1.5, -2], [None, "y", 0, "400"]]
    write_workbook(path, **{"Run 1": rows, "Notes": [["Read me"]], "drift": [[7]]})
    np.testing.assert_array_equal(read_array(path, "Run 1"), B)
    assert read_array(path, likely=["drift"]) == 7
    with pytest.raises(ValueError, match="several sheets; choose one of Run 1, drift"):
        read_array(path)


@pytest.mark.parametrize(("cell", "message"), [("=1+1", "row 2 has a formula with no saved"), ("#DIV/0!", "line 2")])
def test_a_cell_without_a_value_is_refused(tmp_path, cell, message):
    write_workbook(tmp_path / "m.xlsx", B=[[1.5, 2], [3, cell]])
    with pytest.raises(ValueError, match=f"m.xlsx.*{message}"):
        read_array(tmp_path / "m.xlsx")
