"""One file a kernel, and the table of their names."""

from ..core.errors import UnfitKernelError
from ..densities.energy import Energy
from ..geometry.convex_set import ConvexSet
from .base import Kernel
from .exact import Exact
from .hit_and_run import CoordinateHitAndRun, HitAndRun
from .hmc import HMC
from .nuts import NUTS
from .pyro_kernels import PyroHMC, PyroNUTS
from .reflective import ReflectiveHMC

KERNELS: dict[str, type[Kernel]] = {
    kernel.name: kernel
    for kernel in (HMC, NUTS, ReflectiveHMC, HitAndRun, CoordinateHitAndRun, Exact, PyroHMC, PyroNUTS)
}


def check_kernel(kernel: object) -> None:
    if not isinstance(kernel, Kernel) and kernel not in ("auto", *KERNELS):
        raise ValueError(f"unknown kernel {kernel!r}; choose from auto, {', '.join(KERNELS)}")


def choose_kernel(kernel: str | Kernel, space: ConvexSet, energy: Energy, exact: bool) -> Kernel:
    check_kernel(kernel)
    if not space.can("inside"):
        raise ValueError(f"{space!r} has no membership test, so it cannot be sampled")
    best = _best(space, energy, exact)
    chosen = kernel if isinstance(kernel, Kernel) else best if kernel == "auto" else KERNELS[kernel]()
    if type(chosen) is HMC and chosen.form(space, exact) == "indicator" and space.can("faces"):
        chosen = ReflectiveHMC(chosen.length, chosen.max_steps)  # reflecting always beats being rejected
    reason = chosen.unfit(space, energy)
    if reason:
        raise UnfitKernelError(f"kernel {chosen.name!r} cannot take this target: {reason}. Use {best.name!r}")
    return chosen


def _best(space: ConvexSet, energy: Energy, exact: bool) -> Kernel:
    if not Exact().unfit(space, energy):
        return Exact()
    if energy.differentiable:
        if HMC().form(space, exact) != "indicator":
            return HMC()
        if space.can("faces"):
            return ReflectiveHMC()
    return CoordinateHitAndRun()
