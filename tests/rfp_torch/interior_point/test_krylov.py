"""Layers in factors, and conjugate gradients, against dense algebra and other solvers."""

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from torch.nn import functional

import rfp_torch as rfp
from rfp_torch.interior_point import kkt, krylov
from samplers.graphs import matrices
from samplers.graphs.kronecker import Kronecker, Layer
from samplers.graphs.passes import weighted_gram
from tests.problems import textbook
from tests.rfp_torch.methods.test_convex_forms import is_verified_at


@pytest.mark.parametrize("seed", range(5))
def test_a_layer_in_factors_acts_as_its_matrix(seed):
    draw = np.random.default_rng(seed)
    data, places = draw.normal(size=(9, 4)), draw.permutation(15)[:12].reshape(4, 3)
    dense = np.zeros((27, 15))
    dense[:, places.ravel()] = np.kron(data, np.eye(3))
    mixing, extra = (sparse.random_array(shape, density=0.1, random_state=seed) for shape in ((20, 27), (20, 15)))
    M = matrices.plus(matrices.compose(sparse.csr_array(mixing), Kronecker.of(Layer(data, places, 15))), -extra)
    dense, v, w = mixing @ dense - extra.toarray(), draw.normal(size=(2, 15)), draw.normal(size=20)
    other = matrices.scale_rows(w, M)
    assert isinstance(M, Kronecker) and np.allclose(matrices.as_dense(M), dense)
    assert np.allclose(matrices.apply(M, v), v @ dense.T) and np.allclose(matrices.apply_back(M, w), w @ dense)
    for found in (weighted_gram(M, w, M), weighted_gram(M, w * 0 + 1, other), weighted_gram(M, w, dense)):
        assert np.allclose(found, dense.T * w @ dense)
    low, high = matrices.box_span(M, -np.ones(15), np.zeros(15))
    assert (low <= -dense.clip(0).sum(1) + 1e-12).all() and (high >= (-dense).clip(0).sum(1) - 1e-12).all()


@pytest.mark.parametrize(("most_iterations", "bias"), [(2000, True), (60, True), (0, False)])
def test_a_softmax_head_is_verified_at_scikit_learns_fit(most_iterations, bias, monkeypatch):
    """With few iterations allowed, they give up midway, and the whole matrix is factored."""
    monkeypatch.setattr(krylov.KrylovKKT, "_affordable_iterations", lambda _: most_iterations)
    draw = np.random.default_rng(0)
    A, labels = (
        draw.normal(size=(600, 100)) @ (np.eye(100) + draw.normal(size=(100, 100)) / 9),
        draw.integers(5, size=600),
    )
    data, classes = torch.from_numpy(A), torch.from_numpy(labels)
    solution = rfp.minimize(
        lambda head: functional.cross_entropy(head(data), classes) + head.weight.square().sum() / 1200,
        rfp.Parameters(torch.nn.Linear(100, 5, bias).double()),
        eps=1e-7,
    )
    fit = LogisticRegression(tol=1e-12, solver="newton-cg", fit_intercept=bias).fit(A, labels)
    assert is_verified_at(solution, (fit.coef_**2).sum() / 1200 - fit.predict_log_proba(A)[range(600), labels].mean())


def test_a_fit_too_large_to_factor_is_solved_by_products(monkeypatch):
    for module in (kkt, krylov):
        monkeypatch.setattr(module, "MOST_UNKNOWNS", 100)
    counts, labels = textbook.documents()
    solution = textbook.sparse_logistic()[0](eps=1e-6)
    scores = -labels / (1 + np.exp(labels * (counts @ solution.x.numpy()))) / len(labels)
    shares = -labels * len(labels) * scores * min(1, 1e-3 / np.abs(counts.T @ scores).max())  # a point of the dual
    dual = -(shares * np.log(shares) + (1 - shares) * np.log1p(-shares)).mean()
    assert solution.verified and solution.method == "central" and dual <= solution.value <= dual + 1e-5
