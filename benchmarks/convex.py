"""The problems of `textbook`, against CVXPY with Clarabel and against two specialists; and at ten times their size."""

import math
import multiprocessing
import resource
import statistics

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from tests.problems import textbook

from .report import figure, publish, timed

PATIENCE = 30  # seconds, after which a solver is stopped
TURNS = 5  # that each solver takes at a quick problem, since the machine's speed drifts
LARGEST = list(textbook.PROBLEMS)[-5:]


def by_us(title, factor, eps):
    solve = textbook.PROBLEMS[title](factor)[0]
    return lambda: _verified(solve(eps=eps))


def _verified(solution):
    assert solution.verified and solution.status == "converged"
    return solution.value


def by_cvxpy(title, factor, _):
    import cvxpy

    model = textbook.PROBLEMS[title](factor)[1]

    def solved():
        objective, constraints = model(cvxpy)
        return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve("CLARABEL")

    return solved


def by_liblinear(*_):
    from sklearn.linear_model import LogisticRegression

    counts, labels = textbook.documents()

    def solved():
        x = (
            LogisticRegression(l1_ratio=1, C=0.5, solver="liblinear", fit_intercept=False, tol=1e-8)
            .fit(counts, labels)
            .coef_[0]
        )
        return np.logaddexp(0, -labels * (counts @ x)).mean() + np.abs(x).sum() / 1000

    return solved


def by_lbfgs(*_):
    """SLSQP on the groups' weights, over a warm-started L-BFGS on the head."""
    data, labels = textbook.embeddings()
    data, hits, ridge = np.c_[data, np.ones(len(data))], np.eye(10)[labels], np.r_[np.full(512, 0.01), 0][:, None]

    def losses(head):
        logs = log_softmax(data @ head, 1)
        return -(logs * hits).reshape(4, -1).sum(1) / 500 + (ridge * head**2).sum(), np.exp(logs) - hits

    def cost(flat, q):
        groups, errors = losses(head := flat.reshape(513, 10))
        return q @ groups, (data.T @ (errors * q.repeat(500)[:, None] / 500) + 2 * q.sum() * ridge * head).ravel()

    def solved():
        head = np.zeros(5130)

        def dual(q):
            head[:] = minimize(cost, head, (q,), "L-BFGS-B", True, options={"ftol": 0, "gtol": 1e-8}).x
            groups = losses(head.reshape(513, 10))[0]
            return -q @ groups, -groups

        total = {"type": "eq", "fun": lambda q: q.sum() - 1}
        return -minimize(dual, np.ones(4) / 4, jac=True, bounds=[(0, 1)] * 4, constraints=total, tol=1e-12).fun

    return solved


def _measure(results, solver, *args):
    solve = solver(*args)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds, value = timed(solve)
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    results.put((statistics.median(timed(solve)[0] for _ in range(3)) if seconds < 1 else seconds, value, megabytes))


def measured(solver, title, factor=1, eps=1e-6, patience=PATIENCE):
    """Seconds, the value, and the memory that solving added; in a process that can be stopped."""
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    process = context.Process(target=_measure, args=(results, solver, title, factor, eps))
    process.start()
    process.join(patience + 5)
    process.kill()
    return (math.inf, None, math.inf) if results.empty() else results.get()


def race(title, peer):
    theirs = measured(peer, title)
    scale = max(1.0, abs(theirs[1] or 1.0))
    ours = measured(by_us, title, eps=1e-6 * scale)
    assert ours[1] is not None and (theirs[1] is None or abs(ours[1] - theirs[1]) < 1e-5 * scale)
    if max(ours[0], theirs[0]) >= 1:
        return ours, theirs
    turns = [(measured(by_us, title, eps=1e-6 * scale), measured(peer, title)) for _ in range(TURNS - 1)]
    return tuple(statistics.median_low(runs) for runs in zip((ours, theirs), *turns))


def against_cvxpy(races):
    """A peer that was stopped counts as having finished then, so each mean understates the lead."""
    ratios = {}
    for title in textbook.PROBLEMS:
        ours, theirs = races[title] = race(title, by_cvxpy)
        ratios[title], over = min(theirs[0], PATIENCE) / ours[0], "over " if theirs[0] == math.inf else ""
        yield [title, ours[0], over + figure(min(theirs[0], PATIENCE)), over + figure(ratios[title])]
    slow = [ratio for title, ratio in ratios.items() if races[title][1][0] > 0.2]
    yield [f"**geometric mean of all {len(ratios)}**", "", "", statistics.geometric_mean(ratios.values())]
    yield [f"**of the {len(slow)} that take CVXPY over 0.2 s**", "", "", statistics.geometric_mean(slow)]


def against_specialists():
    for title, name, peer in ((LARGEST[3], "liblinear", by_liblinear), (LARGEST[4], "L-BFGS", by_lbfgs)):
        ours, theirs = race(title, peer)
        yield [title, ours[0], name, theirs[0], theirs[0] / ours[0]]


def growth(races):
    for title in LARGEST:
        ours, theirs = races[title]
        large = measured(by_us, title, 10, 1e-5 * max(1.0, abs(ours[1])) if ours[1] > 1 else 1e-6, 4 * PATIENCE)
        row = [title, large[0], large[0] / ours[0], large[2] / ours[2]]
        if theirs[0] == math.inf:
            yield [*row, math.inf, math.inf]
        else:
            peer = measured(by_cvxpy, title, 10, patience=4 * PATIENCE)
            yield [*row, peer[0] / theirs[0], peer[2] / theirs[2]]


def main():
    races = {}
    for solver in (by_us, by_cvxpy):  # so that no problem is charged for the imports
        solver("greatest entropy with 5 moments, 200 outcomes", 1, 1e-6)()
    publish("textbook", ["Problem", "Ours, s", "CVXPY, s", "Ratio"], against_cvxpy(races))
    publish("specialists", ["Problem", "Ours, s", "Peer", "Peer, s", "Ratio"], against_specialists())
    publish(
        "tenfold",
        [
            "Problem, at ten times its size",
            "Ours, s",
            "Our time, ×",
            "Our memory, ×",
            "CVXPY's time, ×",
            "CVXPY's memory, ×",
        ],
        growth(races),
    )
