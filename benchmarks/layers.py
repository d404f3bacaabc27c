"""`equilibrium` against cvxpylayers and unrolled mirror steps; `Adversary` against tuned rates, in minibatches."""

import math
import statistics

import torch
from sklearn import datasets
from torch import nn
from torch.nn import functional

import rfp_torch as rfp
from tests.problems import games
from tests.problems.games import TEMPERATURE, entropic

from .reading import typical
from .report import figure, publish

COUNT, SIDE = 256, 10
STEPS, BATCH, GROUPS = 2000, 64, 4
RATES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


def by_us(A):
    return rfp.equilibrium(entropic, rfp.Simplex(SIDE), rfp.Simplex(SIDE), A)[0]


def by_mirror_steps(A, steps):
    """Predictive updates (Cen, Wei and Chi, 2021), at about the largest rate that converges on all these games."""
    rate = 0.5
    logs = A.new_zeros(2, len(A), SIDE).log_softmax(-1)

    def stepped(toward):
        x, y = toward.exp()
        gains = torch.stack([-(A @ y[..., None])[..., 0], (x[:, None] @ A)[:, 0]])
        return ((1 - rate * TEMPERATURE) * logs + rate * gains).log_softmax(-1)

    for _ in range(steps):
        logs = stepped(stepped(logs))
    return logs[0].exp()


def cvxpy_layer():
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, A = cp.Variable(SIDE), cp.Parameter((SIDE, SIDE))
    cost = cp.log_sum_exp(A.T @ x / TEMPERATURE) - cp.sum(cp.entr(x))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1]), [A], [x])
    return lambda matrices: layer(matrices, solver_args={"eps": 1e-8, "n_jobs_forward": 1, "n_jobs_backward": 1})[0]


def layers():
    A, weights = games.normals(0)(COUNT, SIDE, SIDE).requires_grad_(), games.normals(1)(COUNT, SIDE)

    def gradient(layer):
        return torch.autograd.grad((layer(A) * weights).sum(), A)[0]

    truth = gradient(lambda A: by_mirror_steps(A, 4000))
    ours, found = typical(gradient, by_us)
    error = float((found - truth).abs().max())
    yield ["`equilibrium`", ours, f"{error:.0e}", "1"]
    steps = next(
        n for n in range(100, 4001, 50) if (gradient(lambda A, n=n: by_mirror_steps(A, n)) - truth).abs().max() <= error
    )
    for name, layer in (
        (f"{steps} unrolled mirror steps", lambda A: by_mirror_steps(A, steps)),
        ("cvxpylayers", cvxpy_layer()),
    ):
        seconds, found = typical(gradient, layer)
        yield [name, seconds, f"{(found - truth).abs().max():.0e}", seconds / ours]
    seconds = typical(rfp.solve_many, entropic, rfp.Simplex(SIDE), rfp.Simplex(SIDE), A.detach(), eps=1e-8)[0]
    yield ["`solve_many`, forward only, verified", seconds, math.inf, seconds / ours]


def grouped(name):
    """Standardised features, targets, each row's loss, and its group: a quartile of the first feature."""
    features, targets = map(torch.from_numpy, getattr(datasets, f"load_{name}")(return_X_y=True))
    order = (features[:, 0] + features[:, 2] / 1e3).argsort(stable=True)
    features = ((features - features.mean(0)) / (features.std(0) + 1e-9)).float()
    groups = order.argsort() * GROUPS // len(order)
    if name == "diabetes":
        targets = ((targets - targets.mean()) / targets.std()).float()
        return features, 1, lambda outputs, rows: (outputs[:, 0] - targets[rows]).square(), groups
    return (
        features,
        int(targets.max()) + 1,
        lambda outputs, rows: functional.cross_entropy(outputs, targets[rows], reduction="none"),
        groups,
    )


def trained(model, loss, step):
    """By Adam with a falling rate, on batches with equally many rows of each group."""
    adam = torch.optim.Adam(model.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.LinearLR(adam, 1.0, 0.0, STEPS)
    for _ in range(STEPS):
        adam.zero_grad()
        loss().backward()
        adam.step(), schedule.step(), step()


def worst_group(name, rate, seed):
    """With a rate, the adversary is one line of exponentiated weights."""
    features, outputs, losses_of, groups = grouped(name)
    members = [(groups == group).nonzero()[:, 0] for group in range(GROUPS)]
    torch.manual_seed(seed)
    model, adversary, logits = (
        nn.Linear(features.shape[1], outputs),
        rfp.Adversary(rfp.Simplex(GROUPS)),
        torch.zeros(GROUPS),
    )

    def losses(chosen):
        return (
            torch.stack([losses_of(model(features[rows]), rows).mean() for rows in chosen])
            + model.weight.square().sum() / 100
        )

    def loss():
        each = losses([rows[torch.randint(len(rows), [BATCH // GROUPS])] for rows in members])
        return (logits.add_(rate * each.detach()).softmax(0) if rate else adversary()) @ each

    trained(model, loss, (lambda: None) if rate else adversary.step)
    return float(losses(members).max())


def robust_training():
    for name in ("diabetes", "breast_cancer", "digits"):
        ours, *tuned = (
            statistics.mean(worst_group(name, rate, seed) for seed in range(2)) for rate in (None, *RATES[:5])
        )
        yield [name.replace("_", " "), f"{ours:.4f}", f"{min(tuned):.4f}", f"{max(tuned):.4f}"]


def constrained(rate, seed, bound=0.05):
    """An MLP whose loss on the eights must stay under the bound. With a rate, Cooper has the multiplier."""
    features, _, losses_of, _ = grouped("digits")
    eights, everything = (
        torch.from_numpy(datasets.load_digits().target == 8).nonzero()[:, 0],
        torch.arange(len(features)),
    )
    torch.manual_seed(seed)
    model, adversary = nn.Sequential(nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 10)), rfp.Adversary(rfp.Orthant(1))

    def parts(count=None):
        chosen = [rows if count is None else rows[torch.randint(len(rows), [count])] for rows in (everything, eights)]
        mean, own = (losses_of(model(features[rows]), rows).mean() for rows in chosen)
        return mean + sum(weights.square().sum() for weights in model.parameters()) / 200, own - bound

    if rate:
        import cooper

        multiplier = cooper.multipliers.DenseMultiplier(num_constraints=1)
        constraint = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)
        dual = torch.optim.SGD(multiplier.parameters(), rate, maximize=True)

    def loss():
        mean, excess = parts(BATCH)
        if not rate:
            return mean + adversary()[0] * excess
        dual.zero_grad()
        state = cooper.ConstraintState(excess[None])
        terms = (
            constraint.compute_contribution_to_lagrangian(state, side).lagrangian_contribution
            for side in ("primal", "dual")
        )
        return mean + sum(terms)

    trained(model, loss, (lambda: (dual.step(), multiplier.post_step_())) if rate else adversary.step)
    return [float(part) for part in parts()]


def constrained_training():
    for rate in (None, *RATES):
        losses, excesses = zip(*(constrained(rate, seed) for seed in range(2)))
        yield [
            f"Cooper, at a rate of {figure(rate)}" if rate else "`Adversary`",
            f"{statistics.mean(losses):.4f}",
            f"{max(excesses):+.4f}",
        ]


def main():
    publish("layers", ["Forward and backward", "Seconds", "Error in the gradient", "Over ours"], layers())
    publish("groups", ["Data", "`Adversary`", "Exponentiated weights, best rate", "Worst rate"], robust_training())
    publish("multipliers", ["Multiplier", "Loss", "Largest excess"], constrained_training())
