"""Special functions and the likelihoods of torch.distributions run in the kernels."""

import pytest
import torch
from against_autograd import check, random
from torch import distributions as D
from torch import special

UNIT = 0.05 + 0.9 * random(7, seed=5)
COUNTS = (9 * UNIT).round()
SIMPLEX = torch.stack([UNIT, 1 - UNIT], 1)
EYE = torch.eye(2, dtype=torch.float64)


def pair(a, b):
    return torch.stack([a, b], 1)


def covariance(a, b):
    return a[:, None, None] * EYE + 0.2 * b[:, None, None]


TERMS = {
    "gamma functions": lambda a, b: a.lgamma() * b.digamma() + special.multigammaln(a + 1, 3),
    "polygamma": lambda a, b: a.polygamma(1) + b.clone().polygamma_(2) * a,
    "error functions": lambda a, b: a.erfc() * special.erfcx(b) + (a - 1).erfinv(),
    "normal tails": lambda a, b: special.log_ndtr(30 * (a - b)) + special.ndtri(b / 2),
    "negative binomial": lambda a, b: D.NegativeBinomial(a, logits=b).log_prob(COUNTS),
    "binomial": lambda a, b: D.Binomial(9, logits=a - b).log_prob(COUNTS),
    "poisson": lambda a, b: D.Poisson(a * b).log_prob(COUNTS),
    "gamma": lambda a, b: D.Gamma(a, b).log_prob(UNIT),
    "beta": lambda a, b: D.Beta(a, b).log_prob(UNIT) + D.Beta(a, b).entropy(),
    "dirichlet": lambda a, b: D.Dirichlet(pair(a, b)).log_prob(SIMPLEX),
    "student": lambda a, b: D.StudentT(a + 2, b, a * b).log_prob(UNIT),
    "weibull": lambda a, b: D.Weibull(a, b).log_prob(UNIT),
    "von mises": lambda a, b: D.VonMises(a, 4 * b).log_prob(UNIT),
    "fisher": lambda a, b: D.FisherSnedecor(a + 2, b + 2).log_prob(UNIT),
    "censored normal": lambda a, b: D.Normal(a, b).cdf(UNIT).log() + D.Normal(a, b).icdf(UNIT),
    "categorical": lambda a, b: D.Categorical(logits=pair(a, b)).log_prob(UNIT.round()),
    "multinomial": lambda a, b: D.Multinomial(1, pair(a, b)).log_prob(SIMPLEX.round()),
    "multivariate normal": lambda a, b: D.MultivariateNormal(pair(a, b), covariance(a, b)).log_prob(
        SIMPLEX
    ),
    "mixture": lambda a, b: D.MixtureSameFamily(
        D.Categorical(logits=pair(a, b)), D.Gamma(pair(b, a), 1.0)
    ).log_prob(UNIT),
    "divergence": lambda a, b: D.kl_divergence(D.Gamma(a, b), D.Gamma(b, a)),
}


@pytest.mark.parametrize("name", TERMS)
def test_runs_in_the_kernels(name):
    problem = check(lambda a, b: TERMS[name](a, b).sum(), (7,), (7,), backend="native")
    assert {elements.path for elements in problem._tracker.loss.groups} == {"native"}


@pytest.mark.parametrize("name", list(TERMS)[:4])
def test_the_torch_path_agrees(name):
    check(lambda a, b: TERMS[name](a, b).sum(), (7,), (7,), backend="torch")
