"""Fits end at the right point whatever their units, origins, starts and company."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sample_losses import F64, seeded

from torch_psqn import PSQN, minimize

pytestmark = pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning")
FEW = settings(derandomize=True, deadline=None, database=None, phases=[Phase.generate])
T = torch.linspace(0, 10, 30, dtype=F64)
# A model, its true parameters, and a poor start.
FITS = {
    "decay": (lambda p: p[0] * (-p[1] * T).exp() + p[2], [30, 0.7, 1.5], [1, 1, 0]),
    "peak": (lambda p: p[0] * (-(((T - p[1]) / p[2]) ** 2)).exp(), [4, 5.5, 1.5], [1, 5, 2]),
    "growth": (lambda p: p[0] / (1 + (p[1] * (p[2] - T)).exp()), [900, 1.2, 6], [100, 1, 4]),
}


def unsplit(x):
    """The same numbers, by way of NumPy."""

    class Opaque(torch.autograd.Function):
        forward = staticmethod(lambda _, v: torch.from_numpy(v.detach().numpy().copy()))
        backward = staticmethod(lambda _, g: torch.from_numpy(g.numpy().copy()))

    return Opaque.apply(x)


def fit(name):
    model, truth, start = FITS[name]
    truth, start = (torch.tensor(p, dtype=F64) for p in (truth, start))
    y = model(truth) + 0.02 * seeded(len(T))
    best = scipy.optimize.least_squares(
        lambda p: (model(torch.tensor(p)) - y).numpy(), truth, xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    return lambda p: (model(p) - y).square().sum(), start, 2 * best.cost


def triples(low, high):
    return st.lists(st.floats(low, high), min_size=3, max_size=3).map(
        lambda powers: 10 ** torch.tensor(powers, dtype=F64)
    )


@pytest.mark.parametrize("wrap", [lambda x: x, unsplit])
@pytest.mark.parametrize("name", FITS)
@settings(FEW, max_examples=6)
@given(units=triples(-12, 12), origins=triples(-3, 8), order=st.permutations(range(3)))
def test_units_origins_and_order_do_not_matter(name, wrap, units, origins, order):
    loss, start, best = fit(name)
    order = torch.tensor(order)
    x0 = ((start + origins) / units)[order.argsort()]
    result = minimize(lambda x: loss(wrap(x)[order] * units - origins), x0)
    assert result.success
    assert result.fun == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("wrap", [lambda x: x, unsplit])
@settings(FEW, max_examples=2)
@given(seed=st.integers(0, 1000))
def test_units_do_not_matter_to_a_large_loss(wrap, seed):
    units = torch.from_numpy(10 ** np.random.default_rng(seed).uniform(-12, 12, 70))
    y = seeded(70)

    def loss(u):
        return (u - y).cosh().log().sum() + u.diff().square().sum()

    result = minimize(lambda x: loss(wrap(x) * units), torch.zeros(70, dtype=F64), max_iter=300)
    assert result.success
    assert result.fun == pytest.approx(minimize(loss, 0 * y, gtol=1e-10).fun, rel=1e-9)


@pytest.mark.parametrize("hair", [0, 1e-100, 1e-12, 1e-4])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_start_near_zero(hair, bounds):
    loss, _, best = fit("decay")
    result = minimize(loss, [hair, 1, hair], bounds=bounds)
    assert (result.success, result.fun) == (True, pytest.approx(best))


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("wrap", [lambda x: x, unsplit])
def test_a_line_through_unix_times(wrap, backend):
    t = 1.7e9 + 12 * T
    y = 3e-4 * T + 1e-4 * seeded(len(T))
    best = np.polyfit(T, y, 1, full=True)[1][0]
    result = minimize(
        lambda p: (wrap(p)[0] + wrap(p)[1] * t - y).square().sum(), [0.0, 0.0], backend=backend
    )
    assert (result.success, result.fun) == (True, pytest.approx(best, rel=1e-4))


def test_an_ill_conditioned_fit_keeps_the_digits_of_qr():
    powers = (1 + T[:, None] / 10) ** torch.arange(9)
    truth = torch.ones(9, dtype=F64)
    by_qr = torch.linalg.lstsq(powers, powers @ truth[:, None], driver="gels").solution[:, 0]
    found = minimize(lambda c: (powers @ c - powers @ truth).square().sum(), 0 * truth).x
    assert (found - truth).abs().max() <= 30 * (by_qr - truth).abs().max() < 1e-2


def decays(count):
    truth = torch.stack([10 ** (2 + 0.7 * seeded(count)), 3 + seeded(count).flip(0).sin()], 1)

    def model(p):
        return p[:, :1] * (-T / p[:, 1:]).exp()

    y = model(truth) + 0.1 * seeded(count, len(T))
    return lambda p: model(p) - y, truth, torch.tensor([100.0, 1.0], dtype=F64).repeat(count, 1)


@pytest.mark.parametrize("bounds", [None, (1e-3, 500)])
def test_each_fit_of_a_batch_ends_as_it_does_alone(bounds):
    residuals, _, start = decays(40)
    together, plain = (
        minimize(lambda p: residuals(p).square().sum(), start, bounds=bounds, backend=backend)
        for backend in ("auto", "torch")
    )
    assert together.success and "40 independent parts" in together.message
    torch.testing.assert_close(together.x, plain.x)
    paths = [[entry.fun for entry in result.history[:6]] for result in (together, plain)]
    assert paths[0] == pytest.approx(paths[1], rel=1e-8)
    for k in (0, 17):
        alone = minimize(lambda p, k=k: residuals(p)[k].square().sum(), start[:1], bounds=bounds)
        torch.testing.assert_close(together.x[k], alone.x[0])


def test_a_batch_resumes_bit_for_bit_after_parts_have_finished():
    residuals, _, start = decays(40)
    ends = []
    for is_saved in (False, True):
        p = start.clone().requires_grad_()
        optimizer = PSQN([p], max_iter=1)
        while not (optimizer.result and optimizer.result.success):
            optimizer.step(lambda p=p: residuals(p).square().sum())
            if is_saved:
                state, optimizer = optimizer.state_dict(), PSQN([p])
                optimizer.load_state_dict(state)
        ends.append((p.tolist(), optimizer.result.nit))
    assert ends[0] == ends[1]


def test_a_batch_names_the_part_that_fails():
    def loss(p):
        return (p[:, 0] - 1).square().sum() + p[:2, 1].square().sum() + p[2, 1].log()

    with pytest.warns(RuntimeWarning, match=r"1 of 6 independent parts.*x0\[2, 1\]"):
        result = minimize(loss, torch.full((3, 2), 2.0, dtype=F64))
    assert result.x[:, 0].tolist() == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("region", ["auto", "element"])
def test_fits_that_share_a_variable(region):
    residuals, truth, start = decays(100)
    x0 = start, torch.ones((), dtype=F64)
    result = minimize(lambda p, base: (residuals(p) + base).square().sum(), x0, region=region)
    assert result.success and result.nit < 60
    assert result.fun <= residuals(truth).square().sum()


def test_large_independent_parts_of_unequal_size():
    weights = torch.tensor([1e6, 1, 1e-6], dtype=F64)

    def each(x):
        return (10 * (x[:, 1:] - x[:, :-1].sin()).square() + (x[:, 1:] - 1).exp() - x[:, 1:]).sum(1)

    start = seeded(60).repeat(3, 1) / 10
    found = minimize(lambda x: weights @ each(x), start, region="element")
    assert each(found.x).tolist() == pytest.approx([minimize(each, start[:1]).fun] * 3, rel=1e-3)


def test_counts_by_their_likelihood():
    truth = torch.tensor([3000, 1.2, 6], dtype=F64)
    model = FITS["growth"][0]
    counts = torch.poisson(model(truth), torch.Generator().manual_seed(0))

    def loss(p):
        return (model(p) - counts * model(p).log()).sum()

    with warnings.catch_warnings(action="error"):
        assert minimize(loss, [1.0, 1.0, 1.0]).fun <= loss(truth)
