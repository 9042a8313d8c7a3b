import os
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import magnusgen as mg
from magnusgen.cli import main
from magnusgen.files.problems.problem import ProblemFile, read_problem

EXAMPLES = Path(__file__).parents[1] / "examples"
CONSTANT = str(EXAMPLES / "constant.toml")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_derive_lists_the_files_that_it_writes_to_generated(capsys):
    assert main(["derive", "--order", "2"]) == 0
    listed = sorted(map(Path, capsys.readouterr().out.splitlines()))
    assert listed == sorted(Path("generated").glob("magnus2.*"))
    assert [path.suffix for path in listed] == [".cu", ".h", ".py", ".tex"]


def test_derive_for_a_problem_writes_what_the_library_emits():
    problem = EXAMPLES / "triangular.toml"
    assert main(["derive", "--order", "2", "--problem", str(problem), "--out", "a/b", "--name", "corner"]) == 0
    for path in mg.derive(2, sde=read_problem(problem).sde).emit("library", name="corner"):
        assert Path("a/b", path.name).read_bytes() == path.read_bytes()


def test_show_prints_the_librarys_text_or_latex(capsys):
    assert main(["show", "--order", "2", "--noises", "2"]) == 0
    assert capsys.readouterr().out.strip() == mg.derive(2, n_noises=2).text().strip()
    assert main(["show", "--order", "2", "--general", "--format", "latex"]) == 0
    assert capsys.readouterr().out.strip() == mg.derive(2, coefficients="general").latex().strip()


def test_solve_prints_a_summary_and_writes_paths_whose_mean_is_exp_b(capsys):
    assert main(["solve", CONSTANT, "--out", "x.npz", "--plot", "x.png"]) == 0
    output = capsys.readouterr()
    assert output.out.startswith("10,000 paths at 51 times") and "wrote x.npz" in output.out and not output.err
    final = mg.load("x.npz").xs[:, -1]
    assert (abs(final.mean(axis=0) - expm(read_problem(CONSTANT).sde.drift)) < 4 * final.std(axis=0) / 100).all()
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")


def solved(capsys, example, *options):
    """The lines printed, and the result saved."""
    assert main(["solve", str(EXAMPLES / example), "--out", "x.npz", *options]) == 0
    output = capsys.readouterr()
    assert not output.err
    return output.out.splitlines(), mg.load("x.npz")


def test_the_option_example_prints_the_sweep_of_black_and_scholes(capsys):
    lines, estimate = solved(capsys, "call.toml", "--plot", "x.png")
    assert lines[3].split() == ["sigma", "f", "stderr", "df/dsigma", "stderr", "df/dmu", "stderr"]
    row = np.array(lines[5].split(), float)
    assert row[0] == 0.2 and (abs(row[1::2] - [9.700084, 39.844391, 61.693965]) < 4 * row[2::2]).all()
    saved = [estimate.mean, estimate.gradients["sigma"].mean, estimate.gradients["mu"].mean]
    np.testing.assert_allclose([mean[1, -1] for mean in saved], row[1::2], rtol=1e-5)


def test_the_qubit_example_finds_the_frequency_of_its_record(capsys):
    lines, result = solved(capsys, "qubit.toml", "--plot", "x.png")
    assert "qubit_record.csv" in lines[0] and "likeliest: omega = 3" in lines
    assert result.log_likelihood.shape == (9, 1, 81)


def test_the_stability_chart_example_is_stable_just_where_the_squared_noise_is_below_the_stiffness(capsys):
    lines, chart = solved(capsys, "stability_chart.toml", "--plot", "x.png")
    assert lines[0].startswith("exact moments") and Path("x.png").read_bytes().startswith(b"\x89PNG")
    excess = chart.params["s"] ** 2 - chart.params["k"]
    assert chart.growth_rate.shape == (6, 8) and chart.covariance.shape == (6, 8, 2, 2, 2)
    np.testing.assert_array_equal(np.sign(chart.growth_rate.round(9)), np.sign(excess))


def test_the_rod_example_tends_to_its_steady_state(capsys):
    solution = solved(capsys, "rod.toml")[1]
    final, (x,) = solution.xs[:, -1], solution.points
    assert (abs(final.mean(axis=0) - (1 + 2 * x - x**2)) < 0.01 + 4 * final.std(axis=0) / np.sqrt(len(final))).all()
    assert final[:, -1].std() > 0.02


def test_the_stiff_example_takes_few_steps_to_the_exact_mean(capsys):
    solution = solved(capsys, "stiff.toml")[1]
    final = solution.xs[:, -1]
    assert (abs(final.mean(axis=0) - np.exp(-1)) < 4 * final.std(axis=0) / np.sqrt(len(final))).all()
    assert solution.stats["n_steps"] < 10_000


def test_derive_keeps_the_parameters_of_a_problem_and_spares_a_users_file(capsys):
    Path("p.toml").write_text('drift = [[0, 1], ["-k", 0]]\ndiffusion = [[0, 0], [1, 0]]\nparams.k = [1, 2]')
    Path("mine.py").write_text("# my own")
    command = ["derive", "--order", "2", "--problem", "p.toml", "--out", ".", "--name", "mine"]
    assert main(command) == 2 and "--force" in capsys.readouterr().err and Path("mine.py").read_text() == "# my own"
    assert main([*command, "--force"]) == 0
    solution = runpy.run_path("mine.py")["solve"](read_problem("p.toml").sde, [0, 1], params={"k": [1, 3, 5]}, dt=0.5)
    assert solution.sweep == (3,)


def test_solve_follows_the_brownian_path_in_a_file_and_says_how_it_was_read(capsys):
    Path("w.csv").write_text("t;W\n0;0\n0,5;0,3\n1;-0,25\n")
    Path("p.toml").write_text('diffusion = [[0.5, 0], [0, 2]]\nts = [0, 1]\nbrownian = "w.csv"')
    assert main(["solve", "p.toml", "--out", "x.npz"]) == 0
    first = capsys.readouterr().out.splitlines()[0]
    assert first.startswith("read w.csv: 1×3×1, line 1 as the header, decimal commas, the column 't' as the times")
    a = np.array([0.5, 2])
    np.testing.assert_allclose(mg.load("x.npz").xs[0, -1], np.diag(np.exp(-0.25 * a - a**2 / 2)), atol=1e-12)


@pytest.mark.parametrize(
    ("argv", "text"), [(["--version"], mg.__version__), (["info"], mg.__version__), (["-h"], "solve")]
)
def test_version_info_and_help_succeed(capsys, argv, text):
    assert main(argv) == 0
    assert text in capsys.readouterr().out


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ([], "required"),
        (["slove"], "invalid choice"),
        (["derive"], "--order"),
        (["derive", "--order", "0"], "--order: must be a whole number"),
        (["derive", "--order", "999"], "order"),
        (["derive", "--order", "2", "--name", "my-kernel"], "--name"),
        (["derive", "--order", "2", "--out", CONSTANT], "--out must be a folder"),
        (["derive", "--order", "2", "--problem", CONSTANT, "--noises", "2"], "--noises is 2"),
        (["derive", "--order", "2", "--problem", str(EXAMPLES / "qubit.toml")], "states a measured system"),
        (["show", "--order", "2", "--format", "pdf"], "--format"),
        (["solve", "absent.toml"], "absent.toml: No such file"),
        (["solve", "."], "directory"),
        (["solve", CONSTANT, "--out", "absent/x.npz"], "the folder absent does not exist"),
        (["solve", CONSTANT, "--out", "x.csv"], ".npz"),
        (["solve", CONSTANT, "--plot", "x.docx"], "png"),
        (["solve", CONSTANT, "--plot", "x.png"], ".[plot]"),
    ],
)
def test_a_mistake_is_one_line_and_status_two_before_any_work(capsys, monkeypatch, argv, message):
    monkeypatch.delattr(ProblemFile, "run")
    if "[plot]" in message:
        monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(argv) == 2
    output = capsys.readouterr()
    assert output.err.startswith("magnusgen: error: ") and output.err.count("\n") == 1 and message in output.err
    assert not output.out and not os.listdir()


@pytest.mark.parametrize(
    ("text", "message"), [("", "'ts' is missing"), ("ts = [1, 0]", "ts"), ("ts = 1\ntol = -1", "tol")]
)
def test_what_the_solver_refuses_is_blamed_on_the_file(capsys, text, message):
    Path("p.toml").write_text(f"drift = 1\n{text}")
    assert main(["solve", "p.toml"]) == 2
    error = capsys.readouterr().err
    assert error.startswith("magnusgen: error: p.toml") and message in error


def test_a_warning_is_one_line_and_ctrl_c_adds_nothing(capsys, monkeypatch):
    def run(problem):
        warnings.warn("two\nlines", stacklevel=1)
        raise KeyboardInterrupt

    monkeypatch.setattr(ProblemFile, "run", run)
    assert main(["solve", CONSTANT]) == 130
    assert capsys.readouterr().err == "magnusgen: warning: two lines\n"


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run([sys.executable, "-m", "magnusgen", "--help"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert result.stderr == b""


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_under_standard_output_is_named():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "magnusgen", "show", "--order", "1"]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 2 and result.stderr == "magnusgen: error: standard output: No space left on device\n"


def test_the_command_line_loads_no_heavy_module():
    code = "import sys, magnusgen.cli; sys.exit(bool({'numpy', 'numba', 'sympy', 'matplotlib'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
