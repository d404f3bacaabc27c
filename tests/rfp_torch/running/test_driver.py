"""Budgets, seeds, callbacks, Ctrl-C, and what is printed."""

import math

import pytest
import torch

import rfp_torch as rfp
from tests.helpers import LINE, PAIR, G, bilinear, long, same_answer, stopped
from tests.problems import games

KNOWN = games.bilinear_boxes(4)
SLOW = {"eps": 1e-9, "method": rfp.Annealed(polish=False), "seed": 0}


def holds(solution):
    assert KNOWN.gap(solution.x, solution.y) <= solution.gap < math.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"eps": eps}, "eps must be a positive") for eps in (0, -1, math.nan, math.inf, "small")),
        ({"method": "anealed"}, "unknown method.*annealed"),
        ({"kernel": "gibbs"}, "unknown kernel.*hit_and_run"),
        ({"kernel": "exact"}, "cannot take.*'hmc'"),
        ({"max_seconds": -1}, "max_seconds"),
        ({"max_rounds": 0}, "max_rounds"),
        ({"seed": 1.5}, "seed"),
        ({"device": "abacus"}, "unknown device"),
        ({"warm_start": "file"}, r"rfp\.load"),
        ({"checkpoint": "no/such/folder/file"}, "cannot write"),
        ({"distributed": True}, "torchrun"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        rfp.solve(bilinear(G), **options)


def test_only_equal_seeds_agree():
    points = [
        tuple(rfp.solve(bilinear(G), method="annealed", eps=0.01, seed=s).x.tolist()) for s in (1, 1, 2, None, None)
    ]
    assert points[0] == points[1] and len(set(points)) == 4


@pytest.mark.parametrize("seconds", [1e-6, 0.05])
def test_a_time_limit_keeps_true_bounds(seconds):
    holds(stopped("time_limit", KNOWN.game, max_seconds=seconds, **SLOW))


def test_a_callback_sees_each_round_and_can_stop_the_run():
    seen = []
    solution = stopped("interrupted", KNOWN.game, callback=lambda r: seen.append(r) or r.round == 5, **SLOW)
    assert tuple(seen) == solution.history and [record.round for record in seen] == [1, 2, 3, 4, 5]
    assert [record.gap for record in seen] == sorted((record.gap for record in seen), reverse=True)
    holds(solution)


def test_ctrl_c_within_a_round_returns_the_best_pair_and_can_go_on():
    rounds = []

    def payoff(x, y):
        if len(rounds) == 6:
            rounds.append(None)
            raise KeyboardInterrupt
        return KNOWN.game.payoff(x, y)

    game = rfp.Game(payoff, KNOWN.game.X, KNOWN.game.Y)
    solution = stopped("interrupted", game, callback=rounds.append, **SLOW)
    holds(solution)
    assert solution.gap <= rounds[5].gap
    same_answer(rfp.solve(game, warm_start=solution, **SLOW), rfp.solve(game, **SLOW))


def test_progress_goes_to_stderr_only_when_wanted(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.std.time", iter(range(10**6)).__next__)  # so that every round is drawn
    rfp.solve(bilinear(G), method="annealed", seed=0)
    assert capsys.readouterr() == ("", "")
    rfp.solve(bilinear(G), method="annealed", seed=0, progress=True)
    out, err = capsys.readouterr()
    assert not out and all(word in err for word in ("round 2", "gap", "acceptance"))


def test_the_summary_is_short_and_says_what_to_do_next():
    text = str(stopped("iteration_limit", bilinear(G), max_rounds=2, **SLOW))
    assert len(text.splitlines()) == 6
    assert all(word in text for word in ("iteration_limit by annealed", "value", "proved", "raise eps, max_rounds"))


@pytest.mark.parametrize(
    "game",
    [
        rfp.Game(lambda x, y: (x - y).square().sum(-1), LINE, LINE),
        rfp.Game(rfp.Bilinear(G), PAIR, PAIR),
        long(rfp.Game(lambda x, y: (x - y).square().sum(-1), games.cube(2), games.cube(2))),
        KNOWN.game,
    ],
)
def test_plots(game, tmp_path):
    rfp.solve(game, eps=1e-2, seed=0).save(tmp_path / "solution.rfp")
    figure = rfp.load(tmp_path / "solution.rfp").plot(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert figure.axes and all(axes.has_data() for axes in figure.axes)


def test_a_strategy_draws_by_its_weights():
    draws = rfp.Strategy([[0.0], [1.0]], [0.8, 0.2]).sample(10_000, seed=0)
    assert draws.shape == (10_000, 1) and abs(draws.mean() - 0.2) < 4 * 0.004
    assert torch.equal(rfp.Strategy([[5.0]], [1.0]).sample(), torch.tensor([5.0]).double())


def test_the_deadline_holds_while_the_sets_are_rounded(monkeypatch):
    monkeypatch.setattr("samplers.kernels.hmc.HMC.step", lambda *_: pytest.fail("it sampled after the deadline"))
    stopped("time_limit", rfp.Bilinear(G), PAIR, PAIR, method="annealed", max_seconds=1e-9)
