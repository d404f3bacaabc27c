"""Pyro models whose posteriors are known."""

import pyro
import pytest
import torch
from pyro import distributions as D

import samplers as s
from samplers.api.comparison import moment_errors

pytestmark = pytest.mark.filterwarnings("ignore::samplers.SamplingWarning")
COUNTS = torch.tensor([3.0, 5.0, 4.0])


def conjugate(counts, rate):
    with pyro.plate("rows", 3):
        pyro.sample("ones", D.Normal(0.0, 1.0))
    mean, shares = pyro.sample("mean", D.Gamma(2.0, rate)), pyro.sample("shares", D.Dirichlet(torch.ones(3)))
    pyro.sample("counts", D.Poisson(mean).expand([3]).to_event(1), obs=counts)
    pyro.sample(
        "split", D.Categorical(shares).expand([12]).to_event(1), obs=torch.arange(3).repeat_interleave(COUNTS.long())
    )


def test_each_site_has_its_own_shape_and_posterior():
    state = torch.get_rng_state()
    result = s.sample_model(conjugate, (COUNTS,), {"rate": 1.0}, draws=40, seed=0)
    shares = (COUNTS + 1) / 15
    known = {"ones": (0, 1), "mean": (14 / 4, 14 / 16), "shares": (shares, shares * (1 - shares) / 16)}
    assert {name: tuple(draws.shape[2:]) for name, draws in result.sites.items()} == {
        "ones": (3,),
        "mean": (),
        "shares": (3,),
    }
    assert all(max(moment_errors(result.sites[name], *moments)) < 5 for name, moments in known.items())
    assert torch.equal(state, torch.get_rng_state()) and result.ess.shape == (7,)
    assert not any("a chain at a time" in note for note in result.notes)


def test_a_site_is_kept_to_its_set():
    def model():
        pyro.sample("point", D.Normal(torch.zeros(1), 1.0).to_event(1))

    result = s.sample_model(model, sets={"point": s.Orthant(1)}, draws=40, seed=0)
    assert result.sites["point"].min() > 0
    assert max(moment_errors(result.sites["point"], (2 / torch.pi) ** 0.5, 1 - 2 / torch.pi)) < 5


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"write \(data,\)"):
        s.sample_model(conjugate, COUNTS)
    with pytest.raises(ValueError, match="no latent site 'other'"):
        s.sample_model(conjugate, (COUNTS, 1.0), sets={"other": s.Simplex(3)})


def test_an_observation_outside_its_support_gets_a_warning():
    def model():
        least = pyro.sample("least", pyro.distributions.Uniform(0.0, 5.0))
        pyro.sample("seen", pyro.distributions.Pareto(least, 2.0), obs=torch.tensor(1.0))

    with pytest.warns(s.SamplingWarning, match="'seen' is outside its support"):
        s.sample_model(model, chains=8, draws=400, seed=0)
