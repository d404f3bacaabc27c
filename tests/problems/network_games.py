"""Games made of ordinary torch modules, as users write them: surrogates, rollouts and a GAN."""

from contextlib import contextmanager

import torch
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp

from . import games


@contextmanager
def seeded(seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        yield


class Encoder(nn.Module):
    """Two transformer layers, with a token for each coordinate."""

    def __init__(self, size, width=32):
        super().__init__()
        self.scale, self.place = nn.Parameter(torch.randn(size, width)), nn.Parameter(torch.randn(size, width))
        layer = nn.TransformerEncoderLayer(width, 4, 2 * width, dropout=0.0, activation="gelu", batch_first=True)
        self.layers, self.head = nn.TransformerEncoder(layer, 2), nn.Linear(width, 1)

    def forward(self, z):
        tokens = (5 * z[..., None] * self.scale + self.place).reshape(-1, *self.place.shape)
        return self.head(self.layers(tokens).mean(1)).reshape(*z.shape[:-1], 1)


def layer_norm_mlp(size, width=128):
    blocks = [(nn.Linear(inputs, width), nn.LayerNorm(width), nn.GELU()) for inputs in (size, width, width)]
    return nn.Sequential(*(layer for block in blocks for layer in block), nn.Linear(width, 1))


def surrogate(build, seed=0, n=10, steps=300):
    """A network fitted to a strongly convex-concave payoff on two simplices. It keeps the saddle, but not the shape."""
    with seeded(seed):
        network, coupling = build(2 * n), torch.randn(n, n) / 2
        optimiser, draws = (
            torch.optim.Adam(network.parameters(), 3e-3),
            torch.distributions.Dirichlet(torch.ones(n) / 2),
        )
        for _ in range(steps):
            x, y = draws.sample((2, 64))
            wanted = ((x @ coupling) * y + x * x - y * y).sum(-1)
            optimiser.zero_grad()
            F.mse_loss(network(torch.cat([x, y], -1))[:, 0], wanted).backward()
            optimiser.step()
    network.eval().requires_grad_(False)
    return rfp.Game(lambda x, y: network(torch.cat([x, y], -1))[..., 0], rfp.Simplex(n), rfp.Simplex(n))


def rollout(steps, seed=0, n=4):
    """The running cost of learned dynamics, under a constant control x and a constant disturbance y."""
    with seeded(seed):
        drift = nn.Sequential(nn.Linear(3 * n, 32), nn.Tanh(), nn.Linear(32, n)).requires_grad_(False)

    def cost(x, y):
        state, total = torch.ones_like(x), 0.0
        for _ in range(steps):
            state = state + 4 / steps * (3 * drift(torch.cat([state, x, y], -1)) - state)
            total = total + state.square().sum(-1) / steps
        return total + 0.1 * (x * x - y * y).sum(-1)

    return rfp.Game(cost, rfp.Box(-1, [1] * n), rfp.Box(-1, [1] * n))


def gan(seed=0, steps=200, width=32):
    """A generator and a discriminator, trained for a while on a ring of Gaussians, and their payoff on fixed draws."""
    with seeded(seed):
        angles = torch.randint(8, (256,)) * torch.pi / 4
        real = 2 * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(256, 2)
        noise = torch.randn(256, 4)
        G, D = (
            nn.Sequential(nn.Linear(a, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, b))
            for a, b in ((4, 2), (2, 1))
        )

    def payoff(G, D):
        return F.logsigmoid(D(real)).mean() + F.logsigmoid(-D(G(noise))).mean()

    optimisers = [torch.optim.Adam(own.parameters(), 2e-3, (0.5, 0.99), maximize=own is D) for own in (G, D)]
    for optimiser in optimisers * steps:
        optimiser.zero_grad()
        payoff(G, D).backward()
        optimiser.step()
    return payoff, G, D


def grouped_network(seed=0):
    """An MLP of 147 parameters, and its mean losses on four groups of made-up points."""
    draw, groups = games.normals(seed), torch.arange(400) % 4
    inputs = (draw(400, 5) + draw(4, 5)[groups]).float()
    labels = ((inputs @ draw(5, 3).float()).sin() + 0.2 * draw(400, 3)).argmax(1)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(5, 16), (nn.Tanh, nn.ReLU)[seed % 2](), nn.Linear(16, 3))
    shares = F.one_hot(groups).float() / 100
    return model, lambda model: F.cross_entropy(model(inputs), labels, reduction="none") @ shares
