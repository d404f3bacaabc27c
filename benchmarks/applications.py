"""The applications against a HiGHS model written directly for each, both from data in memory."""

import tempfile

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import rfp_torch as rfp
from rfp_torch.formats.or_library import read_set_cover
from rfp_torch.formats.rankings.capacities import read_capacities
from rfp_torch.formats.rankings.reader import read_preferences
from tests.problems import DATA

from . import peers
from .report import in_a_new_process, median, publish, timed


def ones(rows, columns, shape=None):
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def direct_matching(rankings, groups=()):
    """min over x of the dual of the best rival's margin. It gives chances, and no lottery."""
    edges = [
        (p, item, rank)
        for p, ranking in enumerate(rankings.values())
        for rank, tie in enumerate(ranking)
        for item in tie
    ]
    items = {item: at for at, item in enumerate(dict.fromkeys(item for _, item, _ in edges))}
    person, item, rank = np.array([(p, items[name], rank) for p, name, rank in edges]).T
    count = len(edges)
    people, places = ones(person, range(count)), ones(item, range(count))
    members = [(at, items[name]) for at, (names, _) in enumerate(groups) for name in names if name in items]
    shared = [ones(*zip(*members), (len(groups), len(items))) @ places] if groups else []
    A = sparse.vstack([people, places, *shared])
    b = np.r_[np.ones(people.shape[0] + len(items)), [limit for _, limit in groups]]
    votes = sparse.coo_array(people.T @ people)
    votes.data = np.sign(rank[votes.col] - rank[votes.row]).astype(float)
    rows = sparse.block_array([[A, None], [votes, -A.T]])
    return linprog(np.r_[-np.ones(count), b], rows, np.r_[b, -np.ones(count)]).fun


def direct_cover(sets, costs):
    A = ones([row for each in sets for row in each], [at for at, each in enumerate(sets) for _ in each])
    return linprog(costs, -A, -np.ones(A.shape[0]), bounds=(0, 1)).fun


def matrix(n):
    A = np.random.default_rng(0).uniform(-1, 1, (n, n))
    return lambda: rfp.matrix_game(A, rows="minimize").solution, lambda: peers.highs({"matrix": A})


def matching(rankings, groups=()):
    return lambda: rfp.popular_matching(rankings, groups=groups).solution, lambda: direct_matching(rankings, groups)


def students():
    path = DATA / "preflib" / "00038-00000007.soi"
    preferences = read_preferences(path)
    return matching(preferences.rankings, read_capacities(path.with_suffix(".dat"), preferences)[1])


def people(count, choices, items):
    random, liking = np.random.default_rng(0), 1 / np.arange(1, items + 1) ** 0.7
    picks = (random.choice(items, choices, replace=False, p=liking / liking.sum()) for _ in range(count))
    return matching({person: [[item] for item in chosen.tolist()] for person, chosen in enumerate(picks)})


def crowd(count):
    """The direct LP takes too many minutes to run each time."""
    return people(count, 5, count)[0], None


def roommates(count):
    random = np.random.default_rng(0)
    rankings = [[other for other in random.permutation(count).tolist() if other != own] for own in range(count)]
    return lambda: rfp.popular_matching(rankings, roommates=True).solution, None


def cover(columns=None):
    if columns:  # like scpa1: 2% dense, with costs from 1 to 100
        random = np.random.default_rng(0)
        sets = [random.choice(300, 6, replace=False).tolist() for _ in range(columns)]
        costs = random.integers(1, 101, columns).tolist()
    else:
        sets, costs, _ = read_set_cover(DATA / "setcover" / "scpa1.txt")
    return lambda: rfp.submodular_cover(sets, costs).solution, lambda: direct_cover(sets, costs)


CASES = {
    "matrix, 43 × 43": (matrix, 43),
    "matrix, 300 × 300": (matrix, 300),
    "matrix, 430 × 430": (matrix, 430),
    "51 students with supervisors (public)": (students,),
    "510 people, 5 choices": (people, 510, 5, 1550),
    "1,000 people, 10 choices": (people, 1000, 10, 1000),
    "10,000 people, 5 choices": (crowd, 10_000),
    "40 roommates": (roommates, 40),
    "scpa1, 300 × 3,000 (public)": (cover,),
    "cover, 300 × 30,000": (cover, 30_000),
}


def run(name, side):
    """The median time of as many runs as fit in two seconds."""
    build, *arguments = CASES[name]
    function, times = build(*arguments)[side], []
    while function and sum(times) < 2:
        seconds, result = timed(function)
        if not side and result.status != "converged":
            raise RuntimeError(f"{name} ended at {result.status}")
        times.append(seconds)
    return float(np.median(times)) if times else None


def rows():
    for name in CASES:
        if "public" not in name or DATA.is_dir():
            (_, ours, peak, grew), (_, direct, _, direct_grew) = (in_a_new_process(run, name, side) for side in (0, 1))
            versus = [direct, ours / direct] if direct else ["", ""]
            yield [name, ours, *versus, peak, grew, direct_grew if direct else ""]


def files():
    matrix = np.random.default_rng(0).uniform(-1, 1, (1000, 1000))
    with tempfile.TemporaryDirectory() as folder:
        for name, form in ("18 digits", "%.18e"), ("3 decimals", "%.3f"):
            np.savetxt(path := f"{folder}/matrix.csv", matrix, form, ",")
            ours = median(lambda _: timed(rfp.read_table, path)[0])
            theirs = median(lambda _: timed(np.loadtxt, path, delimiter=",")[0])
            yield [f"1,000 × 1,000, {name}", ours, theirs, ours / theirs]


def main():
    publish("files", ["CSV", "`read_table`, s", "`numpy.loadtxt`, s", "Ratio"], files())
    header = ["Instance", "Seconds", "Direct LP, s", "Ratio", "Peak MB", "MB past the imports", "Direct LP, MB"]
    publish("applications", header, rows())
