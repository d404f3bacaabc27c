"""`Adversary` against closed forms, its own checkpoint, and two ranks."""

import copy
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import rfp_torch as rfp
from tests.helpers import ROOT
from tests.problems import games

TARGET = torch.tensor([2.0, 0.3, -1.0])


def climb(adversary, steps, gain=lambda point: -(point - TARGET).square().sum()):
    for _ in range(steps):
        gain(adversary()).backward()
        adversary.step()
    return adversary


SETS = [
    rfp.Simplex(3),
    games.cube(3),
    rfp.Ball([0, 0, 0], 0.5),
    rfp.Orthant(3),
    rfp.Reals(3),
    rfp.CappedSimplex(3, 0.6),
]


@pytest.mark.parametrize("space", [*SETS, rfp.Product(rfp.Orthant(1), games.cube(2))], ids=repr)
def test_it_climbs_to_the_projection_with_no_rate(space):
    found = climb(rfp.Adversary(space), 800)
    nearest = space.project(TARGET[None].double())[0].float()
    assert (found() - nearest).abs().max() < 0.02 and (found.average - nearest).abs().max() < 0.2
    assert space.contains(found().detach()) and found.weight.grad is None


def test_a_given_rate_is_that_of_exponentiated_weights():
    found = climb(rfp.Adversary(rfp.Simplex(3), lr=0.1).double(), 5, lambda q: q @ TARGET.double())
    assert torch.allclose(found(), (0.5 * TARGET.double()).softmax(0))


@pytest.mark.parametrize("space", SETS, ids=repr)
def test_resuming_equals_an_unbroken_run(space):
    resumed = rfp.Adversary(space)
    resumed.load_state_dict(copy.deepcopy(climb(rfp.Adversary(space), 7).state_dict()))
    whole, resumed = climb(rfp.Adversary(space), 12), climb(resumed, 5)
    assert torch.equal(whole(), resumed()) and torch.equal(whole.average, resumed.average)


def test_it_moves_a_modules_weights_within_their_radius():
    critic = nn.Linear(3, 1, bias=False)
    start = critic.weight.detach().clone()
    climb(rfp.Adversary(rfp.Parameters(critic, 0.2)), 50, lambda module: module(TARGET).sum())
    assert torch.allclose(critic.weight - start, 0.2 * TARGET / TARGET.norm(), atol=1e-5)


def test_a_missing_or_bad_gradient_moves_nothing():
    adversary = rfp.Adversary(rfp.Simplex(3))
    with pytest.raises(ValueError, match="no gradient"):
        adversary.step()
    with pytest.raises(ValueError, match="not finite"):
        climb(adversary, 1, lambda q: q.sum() * torch.nan)
    assert torch.equal(climb(adversary, 2)(), climb(rfp.Adversary(rfp.Simplex(3)), 2)())
    with pytest.raises(ValueError, match=r"torch\.cat.*Adversary"):
        rfp.ExpectedPayoff(lambda x, y, row: x @ y, DataLoader(range(4)))


RANK = """
import sys, torch, rfp_torch as rfp
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", init_method="file://" + sys.argv[2], rank=rank, world_size=2)
wrapped, plain = torch.nn.parallel.DistributedDataParallel(rfp.Adversary(rfp.Simplex(3))), rfp.Adversary(rfp.Simplex(3))
for batch in torch.arange(120.0).sin().view(10, 4, 3):
    for called, own in ((wrapped, wrapped.module), (plain, plain)):
        (batch[rank::2] @ called()).mean().backward()
        own.step()
print(*wrapped.module().tolist(), *plain().tolist())
torch.distributed.destroy_process_group()
"""


def test_two_ranks_give_the_adversary_of_the_joined_batch(tmp_path):
    commands = ([sys.executable, "-c", RANK, str(rank), str(tmp_path / "store")] for rank in (0, 1))
    ranks = [subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) for command in commands]
    batches = iter(torch.arange(120.0).sin().view(10, 4, 3))
    alone = climb(rfp.Adversary(rfp.Simplex(3)), 10, lambda q: (next(batches) @ q).mean())().tolist()
    for rank in ranks:
        assert list(map(float, rank.communicate(timeout=120)[0].split())) == pytest.approx(2 * alone, abs=1e-6)


def test_a_constraint_that_was_slack_does_not_slow_its_multiplier():
    rested = climb(rfp.Adversary(rfp.Orthant(3)), 50, lambda m: -m.sum())
    assert torch.equal(climb(rested, 20, torch.sum)() > 0.1, torch.ones(3, dtype=torch.bool))
    assert rested().min() >= climb(rfp.Adversary(rfp.Orthant(3)), 20, torch.sum)().max()


def test_an_optimiser_that_moves_it_is_noticed():
    adversary = rfp.Adversary(rfp.Simplex(3))
    (adversary() @ TARGET).backward()
    torch.optim.SGD(adversary.parameters(), 0.1).step()
    with pytest.raises(ValueError, match="out of the optimiser"):
        adversary.step()
