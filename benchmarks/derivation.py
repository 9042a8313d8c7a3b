"""How the time to derive and display an expansion grows with its order and its number of noises.

Each case runs in a fresh process, and its processor time includes starting Python and importing SymPy.
Usage: python benchmarks/derivation.py [--full]
"""

import argparse
import subprocess
import sys
from pathlib import Path

CASE = """
import time
import magnusgen as mg
from peak import peak_megabytes
size = len(mg.derive({order}, n_noises={n_noises}, coefficients={coefficients!r}).latex())
print(time.process_time(), size, round(peak_megabytes()))
"""

# Coefficients, noises, the orders that take seconds, and those that --full adds.
SWEEPS = [
    ("constant", 1, (3, 8, 9, 10), (11, 12)),
    ("constant", 2, (6, 7), (8,)),
    ("constant", 3, (6,), ()),
    ("constant", 10, (4,), ()),
    ("constant", 64, (2,), ()),
    ("general", 1, (6, 7), (8,)),
]


def measure(coefficients: str, n_noises: int, order: int) -> tuple[float, int, int]:
    """Seconds, characters of LaTeX, and peak megabytes."""
    code = CASE.format(order=order, n_noises=n_noises, coefficients=coefficients)
    output = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent, text=True)
    seconds, size, peak = output.split()
    return float(seconds), int(size), int(peak)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time mg.derive(...).latex() from a cold start.")
    parser.add_argument("--full", action="store_true", help="add the largest cases, which take minutes and gigabytes")
    full = parser.parse_args().full
    print("| Coefficients | Noises | Order | Seconds | Peak MB | LaTeX kB |\n|---|---|---|---|---|---|")
    for coefficients, n_noises, quick, slow in SWEEPS:
        for order in quick + (slow if full else ()):
            seconds, size, peak = measure(coefficients, n_noises, order)
            cells = [coefficients, n_noises, order, f"{seconds:.1f}", f"{peak:,}", f"{size / 1e3:,.1f}"]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
