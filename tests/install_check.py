"""Install a built wheel into a fresh environment with only what it declares, then the git URL in its place."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CHECKS = """
import os, pathlib, shutil, sys, samplers
assert solution.status == "converged" and abs(solution.value - 5 / 3) < 1e-6
if shutil.which("c++"):
    os.environ.update(CXX="none", XDG_CACHE_HOME="no-cache")  # so that only the package's own kernels can serve
    assert samplers.sample(None, samplers.Box([0], [1]), kernel="hmc").compiled
for package in (rfp, samplers):
    folder = pathlib.Path(package.__file__).parent
    assert folder.is_relative_to(sys.prefix) and (folder / "py.typed").exists(), folder
"""


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def check(source, folder):
    python = folder / "bin" / "python"
    pip = sys.executable, "-m", "pip", "--disable-pip-version-check", "--python", python
    run(*pip, "install", "-q", "--no-compile", "-c", ROOT / "constraints.txt", source, cwd=folder)
    game = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    run(python, "-I", "-c", game + CHECKS, cwd=folder)
    assert "solve" in run(folder / "bin" / "rfp", "--help", cwd=folder)
    assert "proved" in run(folder / "bin" / "rfp", "matrix", ROOT / "examples" / "files" / "throws.csv", cwd=folder)
    run(*pip, "uninstall", "-q", "-y", "rfp-torch", cwd=folder)
    print(f"installed from {source}: the README's game and the command work")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        run(sys.executable, "-m", "build", "--outdir", scratch, ROOT, cwd=scratch)
        run(sys.executable, "-m", "venv", "--without-pip", "fresh", cwd=scratch)
        for source in (next(scratch.glob("*.whl")), f"git+{ROOT.as_uri()}"):
            check(source, scratch / "fresh")
