"""Convex problems from the literature, each as a torch payoff and as a CVXPY model with any inner maximum dualised.

Each function takes a factor on its size, and returns both ways to solve it. Ours takes `solve`'s options; the peer's
takes the CVXPY module, and gives an objective and its constraints.
"""

import numpy as np
import torch
from scipy import sparse
from torch.nn import functional

import rfp_torch as rfp

PROBLEMS = {}


def problem(title):
    def register(build):
        PROBLEMS[title] = build
        return build

    return register


def tensors(*arrays):
    return [torch.from_numpy(np.asarray(array, dtype=float)) for array in arrays]


def cube(size, radius=1.0):
    return rfp.Box(np.full(size, -radius), radius)


def weights(cp, size):
    shares = cp.Variable(size, nonneg=True)
    return shares, [cp.sum(shares) == 1]


def regression(rows, features):
    draw = np.random.default_rng(rows)
    data = draw.normal(size=(rows, features))
    return data, data @ draw.normal(size=features) / np.sqrt(features) + draw.normal(size=rows) / 2


@problem("matrix game, 30 × 30")
def matrix_game(_=1):
    A = np.random.default_rng(0).normal(size=(30, 30))
    (payoffs,) = tensors(A)

    def peer(cp):
        x, constraints = weights(cp, 30)
        return cp.max(A.T @ x), constraints

    return lambda **options: rfp.solve(lambda x, y: x @ payoffs @ y, *[rfp.Simplex(30)] * 2, **options), peer


def trimmed_fit(rows, count, of_losses, peer_form):
    A, b = regression(rows, 12)
    data, targets = tensors(A, b)

    def ours(**options):
        adversary = rfp.CappedSimplex(rows, 1 / count)
        return rfp.solve(lambda x, q: of_losses(q, data @ x - targets), rfp.Reals(12), adversary, **options)

    return ours, lambda cp: (peer_form(cp, A @ cp.Variable(12) - b), [])


@problem("least squares on the worst fifth of 2,000 rows")
def worst_rows(_=1):
    return trimmed_fit(2000, 400, lambda q, r: q @ r**2, lambda cp, r: cp.sum_largest(r**2, 400) / 400)


@problem("reweighted exponential loss, 120 rows")
def exponential_loss(_=1):
    return trimmed_fit(
        120, 30, lambda q, r: q @ r.cosh(), lambda cp, r: cp.sum_largest(cp.exp(r) + cp.exp(-r), 30) / 60
    )


@problem("logistic regression against a KL ball, 1,000 rows")
def divergence_robust(_=1):
    A, b = regression(1000, 20)
    A = -np.sign(b)[:, None] * A
    (data,) = tensors(A)

    def ours(**options):
        ball = rfp.DivergenceBall(1000, 0.05, "kl")
        return rfp.solve(lambda x, q: q @ functional.softplus(data @ x), rfp.Reals(20), ball, **options)

    def peer(cp):
        shift, price, losses, bounds = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(1000), cp.Variable(1000)
        cone = cp.ExpCone(losses - shift, price * np.ones(1000), bounds)
        return shift + 0.05 * price, [cp.logistic(A @ cp.Variable(20)) <= losses, cone, cp.mean(bounds) <= price]

    return ours, peer


@problem("portfolio with a budget of uncertainty, 150 assets")
def budgeted_portfolio(_=1):
    means, swings = np.linspace(1.02, 1.2, 150), np.linspace(0.02, 0.3, 150)
    mean, swing = tensors(means, swings)

    def ours(**options):
        shocks = cube(150) & rfp.Ball(np.zeros(150), 6, 1)
        return rfp.solve(lambda x, z: x @ (swing * z - mean), rfp.Simplex(150), shocks, **options)

    def peer(cp):
        x, constraints = weights(cp, 150)
        return cp.sum_largest(cp.multiply(swings, x), 6) - means @ x, constraints

    return ours, peer


def robust_program(uncertainty, peer_support):
    draw = np.random.default_rng(1)
    c, A, P = draw.normal(size=25), draw.normal(size=(12, 25)), draw.normal(size=(12, 5, 25)) / 4
    costs, rows, shifts = tensors(c, A, P)

    def ours(**options):
        U = uncertainty()
        return rfp.solve(
            lambda x, m: costs @ x + m @ (rows @ x + rfp.worst_case(shifts @ x, U) - 1),
            cube(25),
            rfp.Orthant(12),
            **options,
        )

    def peer(cp):
        x = cp.Variable(25, bounds=[-1, 1])
        return c @ x, [a @ x + peer_support(cp, shift @ x) <= 1 for a, shift in zip(A, P)]

    return ours, peer


@problem("LP with ellipsoidal rows")
def ellipsoidal_rows(_=1):
    return robust_program(lambda: rfp.Ball(np.zeros(5), 1), lambda cp, u: cp.norm(u))


@problem("LP with budgeted rows")
def budgeted_rows(_=1):
    return robust_program(lambda: cube(5) & rfp.Ball(np.zeros(5), 2, 1), lambda cp, u: cp.sum_largest(cp.abs(u), 2))


@problem("LP with polyhedral rows")
def polyhedral_rows(_=1):
    """Shocks in a cube whose sum is at most 1. By duality, the worst is the least λ + ‖u − λ‖₁ over λ ≥ 0."""

    def peer_support(cp, u):
        price = cp.Variable(nonneg=True)
        return price + cp.norm1(u - price)

    return robust_program(lambda: rfp.Polytope(np.ones((1, 5)), [1], bounds=(-1, 1)), peer_support)


@problem("regression in the 1.5-norm, 200 rows")
def p_norm_fit(_=1):
    A, b = regression(200, 12)
    data, targets = tensors(A, b)

    def ours(**options):
        return rfp.minimize(lambda x: (data @ x - targets).norm(1.5), rfp.Reals(12), **options)

    return ours, lambda cp: (cp.norm(A @ cp.Variable(12) - b, 1.5), [])


@problem("capacity of a vector channel, 6 × 6")
def vector_channel(_=1):
    H = np.random.default_rng(11).normal(size=(6, 6))
    gains, noise = tensors(H, np.eye(6))

    def ours(**options):
        return rfp.minimize(lambda Q: -(noise + gains @ Q @ gains.T).logdet(), rfp.Spectraplex(6), **options)

    def peer(cp):
        Q = cp.Variable((6, 6), PSD=True)
        return -cp.log_det(np.eye(6) + H @ Q @ H.T), [cp.trace(Q) == 1]

    return ours, peer


def design(criterion, peer_criterion):
    V = np.random.default_rng(2).normal(size=(60, 6))
    (trials,) = tensors(V)

    def peer(cp):
        w, constraints = weights(cp, 60)
        return peer_criterion(cp, V.T @ cp.diag(w) @ V), constraints

    return lambda **options: rfp.minimize(lambda w: criterion(trials.T * w @ trials), rfp.Simplex(60), **options), peer


@problem("A-optimal design")
def a_optimal(_=1):
    return design(lambda S: S.inverse().trace(), lambda cp, S: cp.matrix_frac(np.eye(6), S))


@problem("D-optimal design")
def d_optimal(_=1):
    return design(lambda S: -S.logdet(), lambda cp, S: -cp.log_det(S))


@problem("E-optimal design")
def e_optimal(_=1):
    return design(lambda S: -torch.linalg.eigvalsh(S).min(), lambda cp, S: -cp.lambda_min(S))


@problem("matrix completion by the nuclear norm, 8 × 8")
def completion(_=1):
    draw = np.random.default_rng(3)
    M, seen = draw.normal(size=(8, 2)) @ draw.normal(size=(2, 8)), draw.random((8, 8)) < 0.6
    target, mask = tensors(M, seen)

    def cost(X):
        return torch.linalg.matrix_norm(X, "nuc") + (mask * (X - target)).square().sum()

    def peer(cp):
        X = cp.Variable((8, 8), bounds=[-9, 9])
        return cp.normNuc(X) + cp.sum_squares(cp.multiply(seen, X - M)), []

    return lambda **options: rfp.minimize(cost, cube((8, 8), 9.0), **options), peer


@problem("greatest entropy with 5 moments, 200 outcomes")
def greatest_entropy(_=1):
    A = np.random.default_rng(4).normal(size=(5, 200))
    (moments,) = tensors(A)

    def ours(**options):
        return rfp.solve(lambda p, m: p @ p.log() + m @ (moments @ p - 0.3), rfp.Simplex(200), rfp.Reals(5), **options)

    def peer(cp):
        p, constraints = weights(cp, 200)
        return -cp.sum(cp.entr(p)), [*constraints, A @ p == 0.3]

    return ours, peer


@problem("least norm, 300 equations in 500 unknowns")
def least_norm(_=1):
    A, b = regression(300, 500)
    data, targets = tensors(A, b)

    def ours(**options):
        return rfp.solve(lambda x, m: x @ x + m @ (data @ x - targets), rfp.Reals(500), rfp.Reals(300), **options)

    def peer(cp):
        x = cp.Variable(500)
        return cp.sum_squares(x), [A @ x == b]

    return ours, peer


@problem("interdiction of a flow, 760 arcs")
def interdiction(_=1):
    step, same = sparse.eye_array(20, 19) - sparse.eye_array(20, 19, k=-1), sparse.eye_array(20)
    incidence = sparse.hstack([sparse.kron(step, same), sparse.kron(same, step)], format="csr")
    supply, (length, delay) = np.r_[1, np.zeros(398), -1], np.random.default_rng(5).uniform(1, 4, (2, 760))
    lengths, delays = tensors(length, delay)

    def ours(**options):
        flows = rfp.Polytope(None, None, incidence, supply, bounds=(0, 1))
        attacks = rfp.Polytope(np.ones((1, 760)), [15], bounds=(0, 1))
        return rfp.solve(lambda x, z: x @ (lengths + delays * z), flows, attacks, **options)

    def peer(cp):
        x = cp.Variable(760, bounds=[0, 1])
        return length @ x + cp.sum_largest(cp.multiply(delay, x), 15), [incidence @ x == supply]

    return ours, peer


@problem("optimal transport, 100 × 100")
def transport(factor=1):
    side, draw = round(100 * factor**0.5), np.random.default_rng(6)
    C = np.linalg.norm(draw.random((side, 1, 2)) - draw.random((side, 2)), axis=-1)
    margins = draw.dirichlet(np.full(side, 4), 2)
    costs, masses = tensors(C, margins)

    def lagrangian(plan, prices):
        return (costs * plan).sum() + (prices * (masses - torch.stack([plan.sum(1), plan.sum(0)]))).sum()

    def peer(cp):
        plan = cp.Variable(C.shape, nonneg=True)
        return cp.sum(cp.multiply(C, plan)), [cp.sum(plan, axis=1 - at) == margins[at] for at in (0, 1)]

    return lambda **options: rfp.solve(lagrangian, rfp.Orthant(C.shape), rfp.Reals((2, side)), **options), peer


@problem("total variation, 128 × 128")
def total_variation(factor=1):
    side = round(128 * factor**0.5)
    ramp = np.linspace(-1, 1, side)
    noisy = (np.abs(ramp) + np.abs(ramp[:, None]) < 0.7) + np.random.default_rng(7).normal(size=(side, side)) / 10
    (image,) = tensors(noisy)

    def payoff(u, p):
        slopes = torch.stack([u.diff(dim=0)[:, 1:], u.diff(dim=1)[1:]], -1)
        return (u - image).square().sum() / 2 + slopes.flatten() @ p

    def ours(**options):
        return rfp.solve(
            payoff, rfp.Reals(noisy.shape), rfp.Product(*[rfp.Ball([0, 0], 0.1)] * (side - 1) ** 2), **options
        )

    def peer(cp):
        u = cp.Variable(noisy.shape)
        slopes = cp.vstack([(u[1:, 1:] - before).flatten("C") for before in (u[:-1, 1:], u[1:, :-1])])
        return cp.sum_squares(u - noisy) / 2 + cp.sum(cp.norm(slopes, axis=0)) / 10, []

    return ours, peer


@problem("lasso, 200 rows and 20,000 features")
def wide_lasso(factor=1):
    A = np.random.default_rng(8).normal(size=(200, 20_000 * factor)) / 14
    b = A[:, :8].sum(1)
    data, targets = tensors(A, b)

    def cost(x):
        return (data @ x - targets).square().sum() / 2 + 0.3 * x.abs().sum()

    def peer(cp):
        x = cp.Variable(A.shape[1])
        return cp.sum_squares(A @ x - b) / 2 + 0.3 * cp.norm1(x), []

    return lambda **options: rfp.minimize(cost, rfp.Reals(A.shape[1]), **options), peer


def documents(factor=1):
    """Word counts whose frequencies fall off as a power, and a label that the commonest words explain."""
    count, words, draw = 2000 * factor, 25_000 * factor, np.random.default_rng(9)
    places = np.arange(30 * count) // 30, (words * draw.power(1 / 3, 30 * count)).astype(int)
    counts = sparse.csr_matrix((np.ones(30 * count), places), (count, words))
    return counts, np.sign(counts[:, :150] @ draw.normal(size=150) + draw.normal(size=count) / 2)


@problem("sparse logistic fit, 2,000 rows and 25,000 features")
def sparse_logistic(factor=1):
    counts, labels = documents(factor)
    A = sparse.coo_matrix(counts.multiply(-labels[:, None]))
    data, price = (
        torch.sparse_coo_tensor(np.stack(A.coords), A.data, A.shape, check_invariants=True).coalesce(),
        2 / len(labels),
    )

    def cost(x):
        return functional.softplus(data @ x).mean() + price * x.abs().sum()

    def peer(cp):
        x = cp.Variable(A.shape[1])
        return cp.mean(cp.logistic(A @ x)) + price * cp.norm1(x), []

    return lambda **options: rfp.minimize(cost, rfp.Reals(A.shape[1]), **options), peer


def embeddings(factor=1):
    """Ten classes, in four groups of rows that are ever noisier."""
    draw, count = np.random.default_rng(10), 2000 * factor
    labels, noise = draw.integers(10, size=count), np.linspace(0.8, 1.5, 4).repeat(count // 4)
    return draw.normal(size=(10, 512))[labels] / 11 + noise[:, None] * draw.normal(size=(count, 512)), labels


@problem("softmax head on 512 features, for its worst group")
def softmax_head(factor=1):
    A, labels = embeddings(factor)
    data, classes, head = torch.from_numpy(A), torch.from_numpy(labels), torch.nn.Linear(512, 10).double()

    def payoff(model, q):
        losses = functional.cross_entropy(model(data), classes, reduction="none")
        return q @ losses.reshape(4, -1).mean(1) + model.weight.square().sum() / 100

    def peer(cp):
        W, bias = cp.Variable((512, 10)), cp.Variable((1, 10))
        logits = A @ W + np.ones((len(A), 1)) @ bias
        losses = cp.log_sum_exp(logits, axis=1) - logits[np.arange(len(A)), labels]
        return cp.max(cp.mean(losses.reshape((4, len(A) // 4), "C"), axis=1)) + cp.sum_squares(W) / 100, []

    return lambda **options: rfp.solve(payoff, rfp.Parameters(head), rfp.Simplex(4), **options), peer
