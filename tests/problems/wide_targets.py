"""Targets of any dimension whose moments are known, with scales that span powers of ten."""

import numpy as np
import torch
from scipy.stats import truncnorm

import samplers
from samplers.reports.targets import Target

from . import games


def uneven_dirichlet(n):
    counts = torch.logspace(0, 2, n, dtype=torch.float64)
    mean = counts / counts.sum()
    return Target(samplers.Simplex(n), lambda z: -z.log() @ (counts - 1), mean, mean * (1 - mean) / (counts.sum() + 1))


def truncated_gaussian(n):
    widths, centre = torch.logspace(-2, 0.5, n, dtype=torch.float64), (games.normals(0)(n) / 2).clamp(-1, 1)
    moments = truncnorm.stats((-1 - centre) / widths, (1 - centre) / widths, centre, widths)
    return Target(games.cube(n), lambda z: ((z - centre) / widths).square().sum(-1) / 2, *moments)


def grid_flow(n):
    """A_eq and b_eq for one unit of flow across an n × n grid, rightward and downward."""
    nodes = np.arange(n * n).reshape(n, n)
    tails, heads = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()], np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    eye = np.eye(n * n)
    return eye[:, tails] - eye[:, heads], eye[0] - eye[-1]
