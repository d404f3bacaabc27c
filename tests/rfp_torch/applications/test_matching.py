"""Popular matchings, held to a plain count of votes against every matching."""

import itertools
from collections import Counter

import pytest
import torch
from hypothesis import given, strategies as st
from scipy.optimize import linear_sum_assignment

import rfp_torch as rfp
from rfp_torch.formats.rankings.capacities import read_capacities
from rfp_torch.formats.rankings.reader import read_preferences
from tests.helpers import long

SAME, ONLY_A, CYCLE = [list("abc")] * 3, [["a"]] * 3, {1: [2, 3], 2: [3, 1], 3: [1, 2]}


def ranks_of(preferences):
    named = preferences if isinstance(preferences, dict) else dict(enumerate(preferences))
    return {
        person: {
            item: rank
            for rank, tie in enumerate([*ranking, None])
            for item in (tie if isinstance(tie, list) else [tie])
        }
        for person, ranking in named.items()
    }


def allowed(matching, capacity=1, groups=(), roommates=False):
    if roommates:
        return all(other is None or matching[other] == person for person, other in matching.items())
    loads = Counter(item for item in matching.values() if item is not None)
    fits = all(
        load <= (capacity.get(item, 1) if isinstance(capacity, dict) else capacity) for item, load in loads.items()
    )
    return fits and all(sum(loads[item] for item in items) <= places for items, places in groups)


def true_margin(preferences, lottery, **rules):
    ranks = ranks_of(preferences)
    assert sum(lottery.probabilities) == pytest.approx(1) and min(lottery.probabilities) > 0
    assert all(allowed(matching, **rules) for matching in lottery.matchings)

    def votes(person, item):
        held = (ranks[person][matching[person]] for matching in lottery.matchings)
        return sum(
            p * ((rank > ranks[person][item]) - (rank < ranks[person][item]))
            for p, rank in zip(lottery.probabilities, held)
        )

    gains = {(person, item): votes(person, item) for person in ranks for item in ranks[person]}
    rivals = (dict(zip(ranks, items)) for items in itertools.product(*ranks.values()))
    return max(sum(gains[pair] for pair in rival.items()) for rival in rivals if allowed(rival, **rules))


@pytest.mark.parametrize(
    ("preferences", "method", "eps"),
    [
        *((each, *how) for each in (SAME, ONLY_A, CYCLE) for how in (("auto", 1e-7), ("annealed", 1e-3))),
        (ONLY_A, "randomized", 0.5),
        *(long(each, "randomized", 0.5) for each in (SAME, CYCLE)),
    ],
)
def test_all_methods_give_the_known_lotteries(preferences, method, eps):
    roommates = preferences is CYCLE
    lottery = rfp.popular_matching(preferences, roommates=roommates, method=method, eps=eps, seed=0)
    assert lottery.margin == pytest.approx(true_margin(preferences, lottery, roommates=roommates), abs=1e-9)
    assert lottery.margin <= eps
    for chances in lottery.chances.values():
        assert [p for item, p in chances.items() if item] == pytest.approx(
            [1 / 3] * len(set(chances) - {None}), abs=eps
        )


@st.composite
def rankings(draw, items):
    order = draw(st.permutations(items))[: draw(st.integers(0, len(items)))]
    cuts = [at for at in range(1, len(order)) if draw(st.integers(0, 3))]
    return [order[start:end] for start, end in itertools.pairwise([0, *cuts, len(order)]) if end]


@given(st.lists(rankings("abcd"), min_size=1, max_size=5), st.lists(st.integers(0, 2), min_size=5, max_size=5))
def test_ties_short_lists_capacities_and_supervisors(preferences, places):
    rules = {"capacity": dict(zip("abcd", places)), "groups": [("ab", places[4])]}
    lottery = rfp.popular_matching(preferences, **rules)
    assert max(lottery.margin, true_margin(preferences, lottery, **rules)) < 1e-8


@given(st.tuples(*(rankings([other for other in range(6) if other != own]) for own in range(6))))
def test_roommates(preferences):
    lottery = rfp.popular_matching(preferences, roommates=True)
    assert max(lottery.margin, true_margin(preferences, lottery, roommates=True)) < 1e-7


def test_an_odd_set_binds_under_the_membership_test_too():
    preferences = {**CYCLE, 3: [1, 2, 4], 4: [5, 3], 5: [4]}
    lottery = rfp.popular_matching(preferences, roommates=True, method="annealed", eps=1e-3, seed=0)
    assert lottery.solution.certificate == "statistical" and true_margin(preferences, lottery, roommates=True) <= 1e-3


def test_draws_follow_the_lottery():
    lottery = rfp.popular_matching(SAME)
    counts = Counter(lottery.draw(seed)[0] for seed in range(900))
    assert all(abs(counts[item] - 300) < 60 for item in "abc") and lottery.draw(5) == lottery.draw(5)


def test_every_public_file(data):
    paths = sorted(path for path in (data / "preflib").rglob("*.*") if path.suffix != ".dat")
    assert len(paths) == 8
    for path in paths:
        preferences, supervisors = read_preferences(path), path.with_suffix(".dat")
        groups = read_capacities(supervisors, preferences)[1] if supervisors.exists() else []
        lottery = rfp.popular_matching(preferences.rankings, groups=groups)
        assert lottery.margin <= 1e-6 and all(allowed(matching, groups=groups) for matching in lottery.matchings)


@pytest.mark.parametrize(
    ("preferences", "options", "message"),
    [
        ({}, {}, "must be a dict"),
        ({"Al": "abc"}, {}, "must be a list"),
        ([["a", "a"]], {}, "twice"),
        (SAME, {"capacity": -1}, "capacity"),
        (SAME, {"groups": [("ab", 1), ("bc", 1)]}, "'b' is in two groups"),
        ({1: [2]}, {"roommates": True}, "has no preferences"),
        (CYCLE, {"roommates": True, "capacity": 2}, "pairs"),
    ],
)
def test_bad_input(preferences, options, message):
    with pytest.raises(ValueError, match=message):
        rfp.popular_matching(preferences, **options)


def test_tensors_are_read_as_their_numbers():
    assert rfp.popular_matching(torch.tensor([[0, 1], [0, 1]])).chances[0] == {0: 0.5, 1: 0.5}
    assert rfp.submodular_cover([torch.tensor([0, 1])] * 2, [1, 2]).cover == (0,)


def test_a_time_limit_on_a_large_market_still_gives_an_assignment_and_its_true_margin():
    preferences = torch.rand(600, 100, generator=torch.Generator().manual_seed(0)).argsort()[:, :5]
    with pytest.warns(rfp.ConvergenceWarning, match="time_limit"):
        lottery = rfp.popular_matching(preferences, capacity=5, max_seconds=1e-6)
    (matching,), ranks = lottery.matchings, ranks_of(preferences.tolist())
    assert allowed(matching, 5) and sum(item is not None for item in matching.values()) > 450
    seats = [seat // 5 for seat in range(500)] + [None] * 600
    votes = torch.tensor(
        [[own[matching[person]] - own.get(seat, 9) for seat in seats] for person, own in ranks.items()]
    )
    assert lottery.margin == pytest.approx(votes.sign()[linear_sum_assignment(votes.sign(), maximize=True)].sum())


def test_ten_thousand_people_with_one_ranking_get_a_popular_lottery():
    lottery = rfp.popular_matching([list("abcde")] * 10_000)
    assert lottery.margin < 1e-7 and lottery.chances[77]["b"] == pytest.approx(1e-4)
    assert Counter(lottery.draw(0).values()) == {None: 9995, **dict.fromkeys("abcde", 1)}


@given(st.lists(st.lists(st.sampled_from("abc"), unique=True), min_size=1, max_size=3), st.integers(1, 2), st.randoms())
def test_a_lottery_too_large_to_list_has_its_stated_chances_and_margin(monkeypatch, rankings, capacity, random):
    for module in ("assignment", "popular"):
        monkeypatch.setattr(f"rfp_torch.applications.matching.{module}.MOST_LISTED", 0)
    preferences = [rankings[0]] * 3 + [random.choice(rankings) for _ in range(2)]
    random.shuffle(preferences)
    lottery = rfp.popular_matching(preferences, capacity=capacity)
    assert true_margin(preferences, lottery, capacity=capacity) == pytest.approx(0, abs=1e-7)
    for person, own in lottery.chances.items():
        for item, chance in own.items():
            held = (p for p, matching in zip(lottery.probabilities, lottery.matchings) if matching[person] == item)
            assert sum(held) == pytest.approx(chance)
