"""Saved solutions and checkpoints."""

import json
import signal
import subprocess
import sys
import zipfile

import pytest
import torch

import rfp_torch as rfp
from rfp_torch.methods import METHODS
from tests.helpers import LINE, PAIR, ROOT, G, bilinear, brackets, same_answer, stopped
from tests.problems import games

FIXTURES = ROOT / "tests" / "fixtures"


def test_twenty_rounds_saved_and_twenty_more_are_forty(tmp_path):
    game, options = games.bilinear_boxes(6).game, {"eps": 1e-12, "method": rfp.Annealed(polish=False), "seed": 0}
    stopped("iteration_limit", game, max_rounds=20, **options).save(tmp_path / "half")
    resumed = stopped("iteration_limit", game, max_rounds=20, warm_start=rfp.load(tmp_path / "half"), **options)
    same_answer(resumed, stopped("iteration_limit", game, max_rounds=40, **options))


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"lp", "population"}))
def test_every_method_resumes_from_a_checkpoint(method, tmp_path):
    game = games.matrix(4 if method != "grigoriadis_khachiyan" else 12, seed=3).game
    if method == "double_oracle":
        game = rfp.Game(games.matrix(30).game.payoff, *[rfp.LinearOracle(lambda slope: slope == slope.min(), 30)] * 2)
    if method == "central":
        game = games.hinge(20, 400).game
    if method == "mixed":
        game = rfp.Game(games.Network(2), games.cube(2), games.cube(2))
    options = {"eps": 1e-13 if method != "randomized" else 1e-3, "method": method, "seed": 0}
    stopped("iteration_limit", game, max_rounds=1, checkpoint=tmp_path / "run", **options)
    resumed = stopped("iteration_limit", game, max_rounds=2, checkpoint=tmp_path / "run", **options)
    same_answer(resumed, stopped("iteration_limit", game, max_rounds=2, **options))


KILLED = """
import os, signal, sys
import rfp_torch as rfp
from tests.problems import games
from rfp_torch.running import driver

driver.SAVE_SECONDS, saves, seed = 0, [], int(os.environ.get("RFP_SEED_SHIFT", 0))

def die_while_writing(descriptor):
    saves.append(descriptor)
    if len(saves) == 3:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)

os.fsync = die_while_writing
game = games.convex_networks(2).game
rfp.solve(game, eps=1e-3, method=rfp.Annealed(polish=False), seed=seed, checkpoint=sys.argv[1])
"""


def test_a_run_killed_while_writing_resumes_to_the_same_answer(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "run"], cwd=ROOT).returncode == -signal.SIGKILL
    assert rfp.load(tmp_path / "run").status == "interrupted"
    assert len(list(tmp_path.glob(".run.*.tmp"))) == 1
    (tmp_path / ".run.notes.tmp").touch()
    game, options = games.convex_networks(2).game, {"eps": 1e-3, "method": rfp.Annealed(polish=False), "seed": 0}
    same_answer(rfp.solve(game, checkpoint=tmp_path / "run", **options), rfp.solve(game, **options))
    assert sorted(path.name for path in tmp_path.iterdir()) == [".run.notes.tmp", "run"]


def test_a_solution_comes_back_whole_and_holds_no_pickle(tmp_path):
    solution = rfp.solve(lambda x, y: (x - y) ** 2, LINE, LINE, seed=0)
    solution.save(tmp_path / "saved")
    loaded = rfp.load(tmp_path / "saved")
    same_answer(loaded, solution)
    assert str(loaded) == str(solution) and loaded.history == solution.history
    assert torch.equal(loaded.violation.between, solution.violation.between)
    with zipfile.ZipFile(tmp_path / "saved") as archive:
        assert all(name == "header.json" or b"'|O'" not in archive.read(name)[:128] for name in archive.namelist())
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


def refused(path, message, game=None):
    before = path.read_bytes()
    with pytest.raises(rfp.FormatError, match=message):
        rfp.solve(game or bilinear(G), checkpoint=path)
    assert path.read_bytes() == before


def test_bad_checkpoints_are_refused_and_left_as_they_were(tmp_path, write):
    rfp.solve(bilinear(G), checkpoint=tmp_path / "run")
    whole = (tmp_path / "run").read_bytes()
    for content in (b"", whole[:100], whole[:-30], b"some notes", whole[:200] + b"?" + whole[201:]):
        refused(write(content), "truncated, damaged")
    refused(tmp_path / "run", "another game", bilinear(G + 1e-6))
    refused(tmp_path / "run", "another game", rfp.Game(bilinear(G).payoff, PAIR, rfp.Box([0, 0], [1, 1])))
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "rfp-torch solution", "version": 4}))
    refused(tmp_path / "newer", "version 4.*upgrade")


def test_a_checkpoint_goes_on_to_a_smaller_eps(tmp_path):
    for eps in (1e-2, 1e-2, 1e-7):
        brackets(rfp.solve(bilinear(G), eps=eps, method="annealed", seed=0, checkpoint=tmp_path / "run"), 1 / 7, eps)


def test_format_1_opens():
    solution = rfp.load(FIXTURES / "format-1-mixed.rfp")
    assert (solution.status, solution.method, solution.certificate) == ("converged", "mixed", "empirical")
    assert solution.value == pytest.approx(1, abs=1e-4) and solution.violation.player == "y" and not solution.verified
    assert sorted(solution.y_strategy.points[:, 0].tolist()) == pytest.approx([-1, 1])


def test_a_format_1_checkpoint_resumes(write):
    path = write((FIXTURES / "format-1-checkpoint.rfp").read_bytes())
    stored = rfp.load(path).history
    solution = rfp.solve(bilinear(G), eps=1e-6, method="annealed", seed=0, checkpoint=path)
    brackets(solution, 1 / 7, 1e-6)
    assert len(stored) == 3 and solution.history[:3] == stored


def test_format_3_opens_and_gives_its_modules_again():
    stored, model = rfp.load(FIXTURES / "format-3-modules.rfp"), torch.nn.BatchNorm1d(1)
    assert stored.method == "population" and stored.standard_error > 0

    def loss(model):
        return (model(5 + torch.randn(64, 1)) - 1).square().mean()

    with pytest.warns(rfp.ConvergenceWarning):
        again = rfp.minimize(loss, model, warm_start=stored, eps=1e-12, max_rounds=1, max_evaluations=200).x
    assert (again.bias.item(), again.running_mean.item()) == pytest.approx((1, 5), abs=0.2)


def test_format_2_opens_and_resumes(write):
    solution = rfp.load(FIXTURES / "format-2-verified.rfp")
    assert (solution.status, solution.method, solution.verified) == ("converged", "central", True)
    assert games.hinge(3, 12).gap(solution.x, solution.y) <= solution.gap <= 1e-6
    known, path = games.hinge(20, 400), write((FIXTURES / "format-2-checkpoint.rfp").read_bytes())
    stored = rfp.load(path).history
    solution = rfp.solve(known.game, eps=1e-6, method="central", seed=0, checkpoint=path)
    assert known.gap(solution.x, solution.y) <= 1e-6 and solution.history[:1] == stored


def squared_distance(x, y):
    return ((x - y) ** 2).sum()


@pytest.mark.parametrize("release", ["14418f2", "67dc531"])
@pytest.mark.parametrize("name", ["first-round", "mixed-checkpoint"])
def test_a_released_checkpoint_resumes_within_the_budget_of_a_fresh_run(release, name, write):
    path = write((FIXTURES / f"{release}-{name}.rfp").read_bytes())
    solution = rfp.solve(squared_distance, LINE, LINE, eps=1e-3, seed=0, max_evaluations=1000, checkpoint=path)
    brackets(solution, 1, 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_start_at_the_answer_does_not_make_the_rounds_cycle(seed):
    solution = rfp.solve(squared_distance, LINE, LINE, eps=1e-3, seed=seed, max_evaluations=1000, start=([0.0], [0.0]))
    brackets(solution, 1, 1e-3)


def test_the_files_of_67dc531_open_and_resume(write):
    square, stored = rfp.Box([-1, -1], [1, 1]), rfp.load(FIXTURES / "67dc531-verified.rfp")
    assert stored.verified
    brackets(stored, 0.045, 1e-8)
    path = write((FIXTURES / "67dc531-central-checkpoint.rfp").read_bytes())
    history = rfp.load(path).history
    solution = rfp.solve(
        lambda x, y: (x - 0.3).abs().sum() + x @ y - y @ y, square, square, eps=1e-8, seed=0, checkpoint=path
    )
    brackets(solution, 0.045, 1e-8)
    assert solution.history[:1] == history


@pytest.mark.parametrize("name", ["simplex", "orthant", "box", "module"])
def test_an_adversary_of_67dc531_loads(name):
    spaces = {"simplex": rfp.Simplex(3), "orthant": rfp.Orthant(2), "box": rfp.Box([-1, -1], 1)}
    stored = torch.load(FIXTURES / "67dc531-adversaries.pt")[name]
    adversary = rfp.Adversary(spaces.get(name) or rfp.Parameters(torch.nn.Linear(2, 1), 0.5))
    adversary.load_state_dict(stored["state"])
    point = torch.nn.utils.parameters_to_vector(adversary().parameters()) if name == "module" else adversary()
    assert torch.equal(point, stored["point"])
