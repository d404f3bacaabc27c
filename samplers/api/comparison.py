"""Measure one kernel on one target."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ..core.errors import check_options
from ..core.tensors import as_tensor
from ..reports.diagnostics import diagnose
from ..reports.samples import Samples
from ..reports.targets import Target
from .sampling import SampleOptions, sample_quietly


def measure(target: Target, **options: Unpack[SampleOptions]) -> dict[str, Any]:
    """The figures for one run of `sample`, each for the worst coordinate. Warm-up is timed apart."""
    check_options("measure", options, SampleOptions)
    result, troubles = _drawn(target, options)
    ess = float(result.ess.min())
    errors = moment_errors(result.points, target.mean, target.variance)
    return {
        "ran_as": result.kernel,
        "compiled": result.compiled,
        "ess": ess,
        "ess_per_second": ess / result.seconds,
        "ess_per_evaluation": ess / max(result.evaluations, 1),
        "r_hat": float(result.r_hat.max()),
        "mean_error": errors[0],
        "variance_error": errors[1],
        "divergences": result.divergences,
        "seconds": result.seconds,
        "warmup_seconds": result.warmup_seconds,
        "warnings": [*troubles, *result.notes],
    }


def repeated(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """The figures of the median run by speed, with the range of the speeds and every run's warnings."""
    ordered = sorted(runs, key=lambda run: run["ess_per_second"])
    return ordered[(len(runs) - 1) // 2] | {
        "repeats": len(runs),
        "least_ess_per_second": ordered[0]["ess_per_second"],
        "most_ess_per_second": ordered[-1]["ess_per_second"],
        "warnings": list(dict.fromkeys(warning for run in runs for warning in run["warnings"])),
    }


def _drawn(target: Target, options: SampleOptions) -> tuple[Samples, list[str]]:
    if target.space is not None:
        return sample_quietly(target.energy, target.space, **options)
    from .model_sampling import sample_model_quietly  # Pyro is slow to import

    assert target.model
    return sample_model_quietly(target.model, (), {}, {}, options)


def moment_errors(points: Tensor, mean: Any, variance: Any = None) -> tuple[float | None, float | None]:
    """The largest errors of chains × draws × shape in mean and in variance, in Monte Carlo standard errors."""
    if mean is None:
        return None, None
    offsets = points.double().cpu() - _like("mean", mean, points)
    if variance is None:
        return _standard_errors(offsets), None
    return _standard_errors(offsets), _standard_errors(offsets.square() - _like("variance", variance, points))


def _like(name: str, moment: Any, points: Tensor) -> Tensor:
    try:
        return as_tensor(name, moment).expand(points.shape[2:])
    except RuntimeError:
        raise ValueError(
            f"{name} must be one number, or have the shape of a point, {tuple(points.shape[2:])}"
        ) from None


def _standard_errors(errors: Tensor) -> float:
    flat = errors.reshape(*errors.shape[:2], -1)
    # A coordinate that is pinned has only rounding for its error, and no spread to divide by.
    spread = flat.std((0, 1)) / diagnose(flat)[0].sqrt() + 1e-12
    return float(torch.max(flat.mean((0, 1)).abs() / spread))
