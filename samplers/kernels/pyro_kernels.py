"""Pyro's own HMC and NUTS, behind our interface. They move one chain at a time."""

import threading
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator

from ..core.process import LENDING
from ..core.tensors import draw_seed, uniform
from ..densities.potentials import Potential
from ..functions.randomness import Seeded
from .base import Info, Kernel, State, Tuning
from .hmc import HMC, WALLED_STEPS

MAX_DEPTH = 7
FIXED = {"adapt_step_size": False, "adapt_mass_matrix": False}


def _seeded_sites(seed: int) -> Any:
    """Make a Pyro handler that draws this thread's sites from a generator of its own. The potential runs outside it."""
    from pyro.poutine.messenger import Messenger

    stream, thread = Seeded(seed), threading.get_ident()

    class SeededSites(Messenger):
        """Pyro's kernels draw their momenta and their choices as sample sites."""

        def _pyro_sample(self, msg: Any) -> None:
            if msg["value"] is None and threading.get_ident() == thread:
                with stream:
                    msg["value"] = msg["fn"](*msg["args"], **msg["kwargs"])

    return SeededSites()


@dataclass(frozen=True)
class PyroHMC(Kernel):
    """Pyro's adaptation is off: `MCMC.run` would reset it for each target, and its floor on the variances swamps a
    cold one. The step size is kept in the tuning and the mass in the frame, so both carry over.
    """

    name = "pyro_hmc"
    batched = False

    def build(self, step: float, most: int, **options: Any) -> Any:
        from pyro import infer  # a second to import, which other kernels need not pay

        return infer.HMC(step_size=step, num_steps=max(2, min(most, round(HMC.length / step))), **options)

    def step(self, state: State, potential: Potential, tuning: Tuning, generator: Generator) -> tuple[State, Info]:
        positions = []
        # Jitter, as in our own HMC: a fixed length can bring a trajectory back to its start.
        step = tuning.step * (0.5 + float(uniform(state.position, generator)))
        with LENDING, _seeded_sites(draw_seed(generator)), torch.enable_grad():
            most = WALLED_STEPS if potential.form == "indicator" else HMC.max_steps
            kernel = self.build(step, most, potential_fn=potential.of_chain(0), **FIXED)
            kernel.initial_params = {"z": state.position[0].clone()}
            kernel.setup(0)
            for chain, position in enumerate(state.position):
                kernel.potential_fn = potential.of_chain(chain)
                kernel.clear_cache()  # with a full cache, `sample` ignores its argument
                positions.append(kernel.sample({"z": position.clone()})["z"].detach())
        divergent = torch.zeros_like(state.value, dtype=torch.bool)
        if potential.form == "bijection":  # in the other forms Pyro counts every step outside the set
            divergent[kernel.diagnostics()["divergences"]] = True
        acceptance = torch.full_like(state.value, float(kernel.logging()["acc. prob"]))
        return self.init(torch.stack(positions), potential), Info(acceptance, divergent)


@dataclass(frozen=True)
class PyroNUTS(PyroHMC):
    """Pyro's own NUTS, a chain at a time."""

    name = "pyro_nuts"
    target_acceptance = 0.8

    def build(self, step: float, most: int, **options: Any) -> Any:
        from pyro import infer

        return infer.NUTS(step_size=step, max_tree_depth=MAX_DEPTH, **options)
