"""Complex arithmetic splits as pairs of reals."""

import pytest
import torch
from against_autograd import check, random

from torch_psqn import StructureWarning, minimize

N = 6
DATA, MATRIX = (torch.complex(random(*s, seed=3), random(*s, seed=4)) for s in ([N], [N, N]))
LINKS = MATRIX.triu().tril(1)
pytestmark = pytest.mark.filterwarnings("error::torch_psqn.StructureWarning")


def written(z):
    u = DATA.clone()
    u[1:] = z[1:] * z[:-1]
    u[0] += z[0].real
    return u.mul_(z)


FORMULAS = {
    "arithmetic": lambda z: (2 - z) * DATA / (z.roll(1) + 1j) - 0.5 / z + z.real * 3j,
    "powers": lambda z: z**3 + z**-2 + z**0.3 + z**DATA + 2**z + z.sqrt() + z.rsqrt() + z**1j,
    "waves": lambda z: z.sin() * z.cos() + z.tan() + z.sinh() * z.cosh() + z.tanh(),
    "exponentials": lambda z: (1j * z.real).exp() * z.log() + torch.polar(z.abs(), 2 * z.angle()),
    "conjugates": lambda z: z * z.conj().roll(1) + z.conj().imag * z.sgn() + z.conj().conj(),
    "power_flow": lambda z: z * (LINKS @ z).conj(),
    "sparse": lambda z: z * (LINKS.to_sparse() @ z[:, None])[:, 0].conj(),
    "matrices": lambda z: (z.view(2, 3).mH @ z.view(2, 3)).trace() + torch.vdot(z, DATA),
    "moves": lambda z: torch.cat([z[[3, 0]], z.real[:2], DATA[:2]]).flip(0).cumsum(0) * z.mean(),
    "choices": lambda z: torch.where(z.abs() > 1.4, z, 1j * z.imag) + z[z.real > 1].square().sum(),
    "norm": lambda z: z.view(3, 2).norm(dim=1) * (1 + 1j),
    "written": written,
    "detached": lambda z: z.real * z.detach().imag * z,
}


def of_pairs(formula):
    return lambda x: (formula(torch.view_as_complex(x)) - 0.3j).abs().square().sum()


@pytest.mark.parametrize("name", FORMULAS)
def test_it_agrees_with_autograd(name):
    assert check(of_pairs(FORMULAS[name]), (N, 2))._tracker.loss.whole is None


@pytest.mark.parametrize(
    "squared", [lambda r: r.abs() ** 2, lambda r: (r * r.conj()).real, lambda r: r.norm() ** 2]
)
def test_complex_parameters_and_least_squares(squared):
    truth = torch.complex(1 + random(200), random(200, seed=1))

    def residuals(z):
        return torch.cat([z[1:] * z[:-1].conj(), z * z * z])

    result = minimize(lambda z: squared(residuals(z) - residuals(truth)).sum(), truth + 0.1j)
    torch.testing.assert_close(result.x, truth)
    assert all("gauss-newton" in model for model in result.models)


def test_a_transform_of_complex_parameters_stays_whole_beside_the_elements():
    def loss(z):
        return (torch.fft.fft(z) - DATA).abs().square().sum() + z.diff().abs().pow(4).sum()

    with pytest.warns(StructureWarning, match="fft"):
        z = minimize(loss, DATA).x.requires_grad_()
    assert torch.autograd.grad(loss(z), z)[0].abs().max() < 1e-6
