"""What is promised, how the packages depend on each other, and that the manual runs."""

import inspect
import re
import shlex
import shutil
import subprocess
import sys

import pytest
import torch

import rfp_torch as rfp
import samplers
from docs import reference

from .helpers import ROOT, G, bilinear

BOTH = """HMC NUTS Ball Box CappedSimplex ConvexSet Ellipsoid EmptySetError LinearOracle MembershipOracle PayoffError
    DivergenceBall Intersection Orthant Parameters Polymatroid Polytope Reals Product Simplex Spectraplex Sublevel
    UnboundedSetError"""
PROMISED = {
    samplers: f"{BOTH} PyroKernel Samples SamplingWarning potential sample sample_model",
    rfp: f"""{BOTH} Annealed Bilinear Bounds Record Violation
        Certificate ConvergenceWarning ExpectedPayoff FormatError Game ImplicitMatrix
        Mixed Population Randomized
        Solution Status Strategy gap load matrix_game minimize popular_matching read_table solve
        Adversary equilibrium minimax solve_many submodular_cover value worst_case""",
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("package", PROMISED)
def test_the_public_names_are_the_promised_ones_and_have_docstrings(package):
    assert sorted(package.__all__) == sorted(PROMISED[package].split())
    for name in package.__all__:
        found = getattr(package, name)
        assert found.__doc__ and not found.__doc__.startswith(f"{name}("), name
        assert inspect.isclass(found) or inspect.isfunction(found)


def test_a_users_own_samplers_file_is_named(tmp_path):
    (tmp_path / "samplers.py").touch()
    code = f"import sys; sys.path.append({str(ROOT)!r}); import rfp_torch"
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert re.search(r"ImportError: .*samplers\.py hides .* rename it", run.stderr)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"\[plot\] extra: pip install matplotlib"):
        rfp.solve(bilinear(G)).plot("never.png")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_snippet_runs_and_every_link_leads_somewhere(page, tmp_path, monkeypatch, cli):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    with torch.random.fork_rng():
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(code, names)
    for line in re.findall(r"^rfp (.*)", text, re.MULTILINE):
        assert cli(*shlex.split(line), "--seed", 0)[0] == 0, line
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", text):
        linked = (page.parent / target).read_bytes().decode("utf-8", "replace").lower().replace("-", " ")
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in linked, (target, anchor)


def test_the_tests_mirror_the_source():
    for package in ("rfp_torch", "samplers"):
        folders = [path.parent.name for path in (ROOT / package).glob("*/__init__.py")]
        assert [name for name in folders if not any((ROOT / "tests" / package / name).glob("test_*.py"))] == []


def test_the_reference_is_that_of_the_docstrings():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "run `make reference`"
