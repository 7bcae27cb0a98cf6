"""Constant data read at places that depend on the variables."""

import pytest
import torch
import torch.nn.functional as F
from against_autograd import BACKENDS, check, random, split_quietly

from torch_psqn import PSQN

IMAGE, VOLUME = random(2, 2, 5, 6, seed=5), random(1, 1, 4, 5, 3, seed=6)


@pytest.mark.parametrize("padding", ["zeros", "border", "reflection"])
@pytest.mark.parametrize("mode", ["bilinear", "bicubic", "nearest"])
def test_a_moving_grid(mode, padding):
    def loss(grid):
        samples = F.grid_sample(IMAGE, grid, mode, padding, align_corners=mode == "bicubic")
        return (samples * grid[:, None, ..., 0]).square().sum()

    assert check(loss, (2, 4, 5, 2), low=-1.5).stats.max_size == 2


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_moving_grid_in_a_volume(backend):
    def loss(grid):
        return F.grid_sample(VOLUME, grid, align_corners=False).square().sum()

    assert check(loss, (1, 2, 3, 4, 3), low=-1.5, backend=backend).stats.max_size == 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("align", [False, True])
@pytest.mark.parametrize("size", [7, 10, 23])
def test_the_identity_map_splits_though_every_sample_is_on_a_kink(size, align, dtype):
    image, target = random(2, 1, 1, size, size + 3, dtype=dtype)

    def loss(theta):
        grid = F.affine_grid(theta, image.shape, align_corners=align)
        return (F.grid_sample(image, grid, align_corners=align) - target).square().sum()

    problem = split_quietly(loss, torch.eye(2, 3, dtype=dtype)[None])
    assert problem.stats.n_elements == image.numel()


@pytest.mark.parametrize("backend", BACKENDS)
def test_registration_finds_a_shift_and_follows_a_new_image(backend):
    axis = torch.linspace(-1, 1, 24, dtype=torch.float64)
    grid = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)[None]
    image, shift = torch.empty_like(grid[None, ..., 0]), grid.new_zeros(2).requires_grad_()
    target = (-6 * grid.square().sum(-1)).exp()

    def closure():
        return (F.grid_sample(image, grid + shift, align_corners=True) - target).square().sum()

    optimizer = PSQN([shift], backend=backend, max_iter=100)
    for truth in grid.new_tensor([[0.13, -0.21], [-0.3, 0.04]]):
        image[:] = (-6 * (grid - truth).square().sum(-1)).exp()
        optimizer.step(closure)
        assert optimizer.result.success
        torch.testing.assert_close(shift.detach(), truth, atol=2e-3, rtol=0)
