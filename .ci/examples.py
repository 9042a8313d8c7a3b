"""Run every python, sh and toml block of the README and the manual, and every notebook, in a copy of the project."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


def run_page(page: Path, folder: Path) -> None:
    """A page's Python blocks make one program. Installing and testing are left to the caller."""
    blocks = re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    for language, text in blocks:
        if language == "toml":
            (folder / "problem.toml").write_text(text, "utf-8")
            text = "magnusgen solve problem.toml"
        if language != "python" and "pytest" not in text:
            commands = re.sub(r"pip install \S+ && ", "", text)
            subprocess.run(["bash", "-ec", commands], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    (folder / "example.py").write_text("\n".join(text for language, text in blocks if language == "python"), "utf-8")
    subprocess.run([sys.executable, "example.py"], cwd=folder, check=True, stdout=subprocess.DEVNULL)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for part in ("benchmarks", "examples", "notebooks"):  # not the package, so that the installed one is used
            shutil.copytree(ROOT / part, folder / part)
        for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))):
            print("running", page.relative_to(ROOT), flush=True)
            run_page(page, folder)
        for notebook in sorted(folder.glob("notebooks/*.ipynb")):
            print("running", notebook.relative_to(folder), flush=True)
            resources = {"metadata": {"path": notebook.parent}}
            NotebookClient(nbformat.read(notebook, 4), timeout=900, resources=resources).execute()


if __name__ == "__main__":
    main()
