"""`threshold=` stops on the right side of a known value, by every kind of bound."""

import json

import numpy as np
import pytest
import torch

import rfp_torch as rfp
from rfp_torch.cli import main

LINE = rfp.Box([-1.0], [1.0])
CASES = {  # the call, and the value
    "central": (lambda **options: rfp.solve(lambda x, y: ((x - 2) ** 2 + x * y).sum(), LINE, LINE, **options), 2.0),
    "values": (lambda **options: rfp.minimize(lambda z: np.hypot(np.asarray(z)[0] - 4, 4), LINE, **options), 5.0),
    "mixed": (lambda **options: rfp.solve(lambda x, y: ((x - y) ** 2).sum(), LINE, LINE, verify=True, **options), 1.0),
    "searched": (lambda **options: rfp.minimize(lambda z: (7 * z).sin().sum(), LINE, **options), -1.0),
    "one design": (
        lambda **options: rfp.minimax(lambda x, y: ((x - y) ** 2).sum(), LINE, LINE, verify=True, **options),
        1.0,
    ),
}


@pytest.mark.parametrize("shift", [-0.2, 0.2])
@pytest.mark.parametrize("name", CASES)
def test_it_decides_the_side_with_no_warning(name, shift, tmp_path):
    solve, value = CASES[name]
    solution = solve(threshold=value + shift, seed=0)
    assert solution.status == "decided" and solution.lower <= value + 1e-4 and solution.upper >= value - 1e-9
    assert solution.upper < value + shift if shift > 0 else solution.lower > value + shift
    assert solution.verified == (name not in ("values", "searched"))
    solution.save(tmp_path / "decided.pt")
    assert rfp.load(tmp_path / "decided.pt").status == "decided"


def test_a_threshold_at_the_value_ends_within_eps_and_a_decided_run_can_go_on():
    solve, value = CASES["central"]
    assert solve(threshold=value).status == "converged"
    assert solve(warm_start=solve(threshold=9.0)).gap <= 1e-4


def test_what_has_no_threshold_says_so():
    with pytest.raises(ValueError, match="threshold"):
        rfp.minimize(torch.sin, LINE, threshold=float("nan"))
    with pytest.raises(ValueError, match="no threshold"):
        rfp.value(lambda x, y: x @ y, LINE, LINE, threshold=0)
    with pytest.raises(ValueError, match="no threshold"):
        rfp.solve_many(lambda x, y, a: a * x @ y, LINE, LINE, torch.ones(2), threshold=0)


def test_the_command_exits_0_when_it_has_decided(tmp_path, capsys):
    path = tmp_path / "game.py"
    path.write_text("import rfp_torch as rfp\ngame = rfp.Game(lambda x, y: x @ y, rfp.Simplex(2), rfp.Simplex(2))")
    assert main(["solve", str(path), "--threshold", "-0.5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["status"] == "decided"
