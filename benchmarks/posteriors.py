"""Four chains: Pyro models against NumPyro from a cold start, growth with the dimension, and two threads."""

import os

import numpy as np
import torch

import samplers
from tests.problems import wide_targets

from .compiled import energy_of, least_ess
from .report import figure, in_a_new_process, median, publish, timed

CHAINS, DRAWS = 4, 2000


def models(sample, distributions, array):
    """The same two models, in the terms of either library."""
    effects, errors = array([28.0, 8, -3, 7, -1, 1, 18, 12]), array([15.0, 10, 16, 11, 9, 11, 10, 18])
    draw = np.random.default_rng(0)
    rows = draw.normal(size=(1000, 25)) + draw.normal(size=(1000, 1)) / 2
    labels = array(1.0 * (rows @ draw.normal(size=25) / 3 + draw.logistic(size=1000) > 0))
    features = array(rows)

    def schools():
        mu, tau = sample("mu", distributions.Normal(0.0, 5.0)), sample("tau", distributions.HalfCauchy(5.0))
        eta = sample("eta", distributions.Normal(0 * errors, 1.0).to_event(1))
        sample("effects", distributions.Normal(mu + tau * eta, errors).to_event(1), obs=effects)

    def logistic():
        weights = sample("weights", distributions.Normal(0 * features[0], 1.0).to_event(1))
        sample("labels", distributions.Bernoulli(logits=features @ weights).to_event(1), obs=labels)

    return {"eight schools": schools, "logistic, 1,000 × 25": logistic}


def ours(name):
    import pyro

    model = models(pyro.sample, pyro.distributions, lambda values: torch.tensor(values, dtype=torch.float64))[name]
    seconds, result = timed(samplers.sample_model, model, chains=CHAINS, draws=DRAWS, seed=0)
    return seconds, least_ess(result.points)


def numpyros(name, chain_method):
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import numpyro
    from numpyro.infer import MCMC, NUTS

    numpyro.enable_x64()
    kernel = NUTS(models(numpyro.sample, numpyro.distributions, jax.numpy.asarray)[name])
    mcmc = MCMC(
        kernel, num_warmup=500, num_samples=DRAWS, num_chains=CHAINS, chain_method=chain_method, progress_bar=False
    )

    def drawn():
        mcmc.run(jax.random.key(0))
        return np.concatenate([np.reshape(site, (CHAINS, DRAWS, -1)) for site in mcmc.get_samples(True).values()], -1)

    seconds, points = timed(drawn)
    return seconds, least_ess(torch.from_numpy(points))


def against_numpyro():
    for name in ("eight schools", "logistic, 1,000 × 25"):
        seconds, ess = in_a_new_process(ours, name)[1]
        runs = [in_a_new_process(numpyros, name, way)[1] for way in ("sequential", "vectorized")]
        theirs = max(runs, key=lambda run: run[1] / run[0])
        yield [name, seconds, ess, *theirs, figure(ess / seconds / (theirs[1] / theirs[0]))]


def wide(build, n):
    target = build(n)
    result = samplers.sample(target.energy, target.space, chains=CHAINS, draws=1000, seed=0)
    each = 1e6 * result.seconds / result.evaluations
    return [result.warmup_seconds, result.seconds, each, float(result.ess.min()), f"{result.r_hat.max():.3f}"]


def growth():
    for name, build in (("Dirichlet", wide_targets.uneven_dirichlet), ("Gaussian", wide_targets.truncated_gaussian)):
        for n in (500, 2000, 8000):
            _, figures, _, memory = in_a_new_process(wide, build, n)
            yield [f"{name}, {n:,}", *figures, memory]


def threads():
    flow = samplers.Polytope(None, None, *wide_targets.grid_flow(20), (0, None))
    runs = {
        "tilted quadratic, 50; 64 chains": (energy_of("tilted quadratic", 50), samplers.Simplex(51), 64),
        "flows on 760 arcs; 4 chains": (None, flow, 4),
        "flows on 760 arcs; 8 chains": (None, flow, 8),
    }
    for name, (energy, space, chains) in runs.items():
        seconds = []
        for count in (1, 2):
            torch.set_num_threads(count)
            seconds.append(
                median(
                    lambda seed, target=(energy, space), chains=chains: (
                        samplers.sample(*target, chains=chains, seed=seed).seconds
                    )
                )
            )
        torch.set_num_threads(1)
        yield [name, *seconds, figure(seconds[0] / seconds[1])]


def main():
    publish("models", ["Model", "Ours, s", "ESS", "NumPyro, s", "ESS", "Ratio"], against_numpyro())
    header = ["Target", "Warm-up, s", "Draws, s", "A gradient, µs", "Lowest ESS", "Highest R-hat", "Memory, MB"]
    publish("dimensions", header, growth())
    publish("threads", ["Draws of", "One thread, s", "Two, s", "Ratio"], threads())
