"""Two ranks on loopback."""

import os
import socket
import subprocess
import sys

import pytest

import rfp_torch as rfp
from tests.helpers import ROOT
from tests.problems import games

RANK = """
import os, sys
import rfp_torch as rfp
from tests.problems import games
from tests.problems.black_boxes import lasso_game
from tests.rfp_torch.methods.test_learning import Point, noisy, true_gap
from tests.rfp_torch.oracles.test_ranks import many_rows

def callback(record):
    if record.round == int(sys.argv[2]) and os.environ["RANK"] == "1":
        os._exit(9)

solution = rfp.solve(
    games.softplus_networks(3).game, method=rfp.Annealed(polish=False), distributed=True,
    seed=int(os.environ.get("RFP_SEED_SHIFT", 0)), checkpoint=sys.argv[1], callback=callback,
)
print(repr(solution.value))
if not int(sys.argv[2]):
    known = lasso_game(14)
    cut = rfp.solve(known.game, method="cutting_plane", eps=1e-2, seed=0, distributed=True)
    assert known.gap(cut.x, cut.y) <= cut.gap <= 1e-2 and known.values < cut.evaluations, (known.values, cut)
    trained = rfp.solve(noisy, Point(0.0), Point(0.0), max_evaluations=1000, seed=0, distributed=True)
    assert true_gap(trained) < 0.1, trained
    for method in ("central", "extragradient"):
        print(rfp.solve(many_rows(), method=method, eps=1e-7, seed=0, distributed=True).value, file=sys.stderr)
"""


def many_rows():
    def loss(x, y, row):
        return (x - row).square().sum() + (x @ row - 9).abs() + x @ y

    return rfp.Game(rfp.ExpectedPayoff(loss, games.normals(0)(501, 3) * 2 + 0.5), games.cube(3), rfp.Simplex(3))


def launch(checkpoint, dies_at=0):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    if sys.platform == "linux":
        shared["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, "-c", RANK, checkpoint, str(dies_at)]
    ranks = [
        subprocess.Popen(command, cwd=ROOT, env=shared | {"RANK": rank}, stdout=-1, stderr=-1, text=True)
        for rank in "01"
    ]
    try:
        return [(*rank.communicate(timeout=200), rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


@pytest.fixture(scope="module")
def alone():
    return rfp.solve(games.softplus_networks(3).game, method=rfp.Annealed(polish=False), seed=0, compile=False)


def test_two_ranks_give_the_answer_of_one(tmp_path, alone):
    (first, errors, code), (second, _, _) = launch(tmp_path / "run")
    assert code == 0, errors
    together = rfp.load(tmp_path / "run")
    assert float(first) == float(second) == together.value == pytest.approx(alone.value, abs=1e-9)
    assert together.evaluations == alone.evaluations and (together.x - alone.x).abs().max() < 1e-8
    shared = [float(line) for line in errors.splitlines()[-2:]]
    assert shared == pytest.approx([rfp.solve(many_rows(), eps=1e-9).value] * 2, abs=1e-7)


def test_a_dead_rank_ends_the_run_with_a_usable_checkpoint(tmp_path, alone):
    (_, errors, code), _ = launch(tmp_path / "run", dies_at=5)
    assert code == 1 and "another rank has died" in errors and len(rfp.load(tmp_path / "run").history) == 5
    game = games.softplus_networks(3).game
    resumed = rfp.solve(game, method=rfp.Annealed(polish=False), seed=0, compile=False, checkpoint=tmp_path / "run")
    assert resumed.value == pytest.approx(alone.value, abs=1e-9) and len(resumed.history) == len(alone.history)
