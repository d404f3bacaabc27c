"""Payoffs that are summed over chunks of their rows."""

import rfp_torch as rfp
from tests.helpers import brackets
from tests.problems import games


def test_rows_stream_in_chunks():
    rows = games.normals(0)(3000, 2)
    payoff = rfp.ExpectedPayoff(lambda x, y, row: (x - row).square().sum() + x @ y, rows)
    whole, streamed = (rfp.solve(payoff, games.cube(2), games.cube(2), eps=1e-6, seed=0, memory=m) for m in (None, 1e5))
    assert (whole.method, streamed.method) == ("central", "extragradient") and "`memory`" in streamed.notes[0]
    brackets(streamed, float(rows.square().sum(-1).mean()), 1e-6)
