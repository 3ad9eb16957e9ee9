"""Run the tests with the lowest versions that pyproject.toml declares for users' dependencies."""

import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
declared = (
    project["dependencies"]
    + extras["plot"]
    + extras["formula"]
    + extras["testing"]
    + extras["tables"]
)
pins = [requirement.replace(">=", "==") for requirement in declared]
# Tools of the tests, whose later releases need a later numpy and a later narwhals.
pins += ["pyarrow==16.*", "duckdb<1.4"]
# The type stubs ask for a recent numpy, and rdrobust for a recent matplotlib. Each serves one
# test, which `make test` runs.
chosen = "not mypy and not rdrobust"
tools = [
    r
    for r in extras["test"] + extras["bench"] + extras["demo"]
    if not r.startswith(("km2s", "scipy-stubs", "rdrobust"))
]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "bin", "python")
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "-e", ROOT, *pins, *tools], check=True
        )
        print(*pins, flush=True)
        subprocess.run(
            [python, "-m", "pytest", "-q", "-n", "2", "--dist", "worksteal", "-k", chosen],
            check=True,
            cwd=ROOT,
        )
