"""Compiled kernels against BlackJAX and hopsy, and what they do for `solve`.

ESS is this project's estimate for every sampler, and the least over each coordinate and its centred square.
"""

import os
import time

import numpy as np
import torch
from scipy.linalg import helmert

import rfp_torch as rfp
import samplers
from samplers.reports.diagnostics import diagnose
from tests.problems import games

from .report import figure, in_a_new_process, median, publish, time_to, timed
from .sampling import hopsy_walk

CHAINS, WANTED = 64, 10_000
TARGETS = [(name, d) for d in (10, 50) for name in ("Dirichlet(3)", "tilted quadratic")]


def energy_of(name, d, library=torch):
    weights = library.asarray(np.linspace(0, 3 * d, d + 1))
    if name == "Dirichlet(3)":
        return lambda z: -2 * library.log(z).sum(-1)
    return lambda z: z @ weights + (d + 1) ** 2 * (z * z).sum(-1) / 2


def least_ess(points):
    return min(float(diagnose(part)[0].min()) for part in (points, (points - points.mean((0, 1))).square()))


def ours(energy, space, draws=1000, seed=0, **options):
    """ESS a second, and the seconds before the first draw."""
    result = samplers.sample(energy, space, draws=draws, chains=CHAINS, seed=seed, **options)
    return least_ess(result.points) / result.seconds, result.warmup_seconds


def blackjax_runs(name, d, draws=500):
    """Under a softmax map, in float64: each kernel's ESS a second, and its seconds of compiling and warm-up."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import blackjax
    import jax
    import optax

    jax.config.update("jax_enable_x64", True)
    energy, basis, key = energy_of(name, d, jax.numpy), helmert(d + 1), jax.random.key(0)
    starts = 0.3 * jax.random.normal(key, (CHAINS, d))

    def density(free):
        logs = jax.nn.log_softmax(free @ basis)
        return logs.sum() - energy(jax.numpy.exp(logs))

    def measured(kernel, states, began):
        def advance(states, key):
            states = jax.vmap(kernel.step)(jax.random.split(key, CHAINS), states)[0]
            return states, states.position

        run = jax.jit(lambda states: jax.lax.scan(advance, states, jax.random.split(key, draws)))
        states = jax.block_until_ready(run(states))[0]
        ready = time.perf_counter()
        seconds, (_, free) = timed(lambda: jax.block_until_ready(run(states)))
        points = torch.from_numpy(np.array(jax.nn.softmax(free @ basis))).transpose(0, 1)
        return least_ess(points) / seconds, ready - began - seconds

    began = time.perf_counter()
    tuned = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False).run(key, starts[0], 1000)[
        0
    ][1]
    tuning = time.perf_counter() - began
    for label, kernel in [("NUTS", blackjax.nuts(density, **tuned))] + [
        ("HMC", blackjax.hmc(density, num_integration_steps=steps, **tuned)) for steps in (2, 3, 5, 10)
    ]:
        yield label, *measured(kernel, jax.vmap(kernel.init)(starts), time.perf_counter() - tuning)
    began = time.perf_counter()
    (states, tuned), _ = blackjax.chees_adaptation(density, CHAINS).run(key, starts, 0.1, optax.adam(0.025), 1000)
    yield "ChEES", *measured(blackjax.dynamic_hmc(density, **tuned), states, began)


def cold(name, d):
    """Seconds to so many effective draws, in a process of its own."""
    target = energy_of(name, d), samplers.Simplex(d + 1)
    seconds, result = timed(samplers.sample, *target, draws=600, seed=0)
    return seconds * max(WANTED / least_ess(result.points), 1)


def against_blackjax():
    for name, d in TARGETS:
        target = energy_of(name, d), samplers.Simplex(d + 1)
        eager = ours(*target, draws=300, compile=False)[0]
        compiled = median(lambda seed, target=target: ours(*target, seed=seed)[0])
        runs = list(blackjax_runs(name, d))
        kernel, rate, _ = max(runs, key=lambda run: run[1])
        starts = in_a_new_process(cold, name, d)[1], min(ready + WANTED / rate for _, rate, ready in runs)
        yield [f"{name}, {d}", eager, compiled, f"{figure(rate)} ({kernel})", figure(compiled / rate), *starts]


def against_hopsy():
    for d in (10, 50):
        A, b = np.r_[-np.eye(d), np.ones((1, d))], np.eye(d + 1)[-1]
        rates = [ours(None, samplers.Polytope(A, b), compile=mode)[0] for mode in (False, True)]
        theirs = hopsy_walk(A, b, least_ess)[0]
        yield [f"simplex, {d}", *rates, theirs, figure(rates[1] / theirs)]


def residuals(seed):
    """Mean absolute residuals on each side of a bilinear coupling, 16 + 12."""
    draw = games.normals(seed)
    B, c, C, e, A = draw(64, 16), draw(64), draw(48, 12), draw(48), draw(16, 12) / 8

    def payoff(x, y):
        return (x @ B.T - c).abs().mean(-1) + (x @ A * y).sum(-1) - (y @ C.T - e).abs().mean(-1)

    game = rfp.Game(payoff, games.cube(16), games.cube(12))
    return games.Known(game, lambda x, y: rfp.gap(game, x, y, eps=1e-8).gap)


def engine():
    for name, build in (
        ("mean absolute residuals, 16 + 12", residuals),
        ("ReLU networks, 50 + 50", lambda seed: games.convex_networks(50, seed)),
    ):
        times = [
            median(
                lambda seed, mode=mode, build=build: time_to(
                    build(seed), 1e-4, 120, method="annealed", seed=seed, compile=mode
                )
            )
            for mode in (False, True)
        ]
        yield [name, *times, figure(times[0] / times[1])]


def main():
    rates, starts = (
        ["Eager, ESS/s", "Compiled", "BlackJAX's best", "Ratio"],
        ["Cold, s", "Cold, BlackJAX"],
    )
    publish("compiled", ["Target", *rates, *starts], against_blackjax())
    publish("polytopes", ["Polytope", "Eager, ESS/s", "Compiled", "hopsy", "Ratio"], against_hopsy())
    publish("engine", ["Game", "Eager, s", "Compiled, s", "Ratio"], engine())
