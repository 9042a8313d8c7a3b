"""Reading a 67 MB table of text, against `numpy.loadtxt`.

Each reader runs in a fresh process on the same file. The time is that process's CPU time for the read alone, and the
memory is the rise of its peak. The error is the largest difference from the array that was written. `numpy.loadtxt` is
told the separator and the header; it cannot read decimal commas, so there it gets the same table with points.

    python benchmarks/tables.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from peak import peak_megabytes

from magnusgen.files.data.arrays import read_array
from magnusgen.files.data.readings import DataFile

N_NUMBERS = 2_630_000
FORMS = {"long": (10, ","), "one column": (1, ","), "wide": (263_000, ","), "decimal commas": (10, ";")}


def table(columns: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(N_NUMBERS // columns, columns))


def measure(reader: str, path: Path, form: str) -> None:
    columns, separator = FORMS[form]
    before, start = peak_megabytes(), time.process_time()
    if reader == "numpy":
        array = np.loadtxt(path, delimiter=separator, skiprows=1, ndmin=2)
    else:
        array = read_array(DataFile(path, path.name))[0].array
    print(time.process_time() - start, peak_megabytes() - before, np.abs(array - table(columns)).max())


def in_a_process(reader: str, path: Path, form: str) -> list[float]:
    return list(map(float, subprocess.check_output([sys.executable, __file__, reader, path, form]).split()))


def main() -> None:
    print(f"{'table':16}{'MB':>4}{'loadtxt, s':>12}{'ours, s':>9}{'ratio':>7}{'our MB':>8}{'error':>7}")
    numbers = [f"{x:.18e}" for x in table(1).ravel().tolist()]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for form, (columns, separator) in FORMS.items():
            rows = (separator.join(numbers[k : k + columns]) for k in range(0, N_NUMBERS, columns))
            text = "\n".join([separator.join(f"W{k}" for k in range(columns)), *rows, ""])
            path.write_text(text)
            peer = in_a_process("numpy", path, form)[0]
            if form == "decimal commas":
                path.write_text(text.replace(".", ","))
            ours, memory, error = in_a_process("ours", path, form)
            print(f"{form:16}{len(text) / 1e6:4.0f}{peer:12.2f}{ours:9.2f}{ours / peer:7.2f}{memory:8.0f}{error:7g}")


if __name__ == "__main__":
    measure(sys.argv[1], Path(sys.argv[2]), sys.argv[3]) if len(sys.argv) > 1 else main()
