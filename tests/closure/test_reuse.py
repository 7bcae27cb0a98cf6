import gc
import threading
import warnings
import weakref

import pytest
import torch
from torch.nn.functional import conv1d

from torch_psqn import StructureWarning, minimize
from torch_psqn.closure import reuse
from torch_psqn.constrained.program import source

N = 60


def randn(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


X0 = 0 * randn(0, N)


@pytest.fixture
def splits(monkeypatch):
    """A list with an entry for each partition made."""
    made, afresh = [], reuse.split_afresh
    monkeypatch.setattr(reuse, "split_afresh", lambda *args: made.append(1) or afresh(*args))
    reuse.shelf.clear()
    return made


def smoothing(seed):
    data = randn(seed, N)
    return lambda x: (x - data).cosh().sum() + (1.5 + seed) * x.diff().square().sum()


def uniform_weights(seed):
    weights = randn(seed, N).exp() if seed else X0 + 1
    return lambda x: weights @ (x - 1) ** 2 + (x[1:] * x[:-1] - 2).square().sum()


def counts_and_masks(seed):
    counts, is_seen = (5 * randn(seed, N).abs()).long() + 1, randn(seed, N) > -1
    return lambda x: (is_seen * (x.exp() - counts * x)).sum() + x.diff().square().sum()


def long_sums(seed):
    matrix = randn(seed, 2 * N, N)
    return lambda x: (matrix @ x - 1).square().sum() + x.pow(4).sum()


def other_indices(seed):
    order = randn(seed, N).argsort()
    return lambda x: (x - x[order] - 1).square().sum() + x.cosh().sum()


def fewer_nonzeros(seed):
    matrix = torch.eye(N).double() + (randn(0, N, N) > (0, 2, 2.5)[seed]) / N
    return lambda x: (matrix @ x - 1).cosh().sum()


def zeros_in_a_kernel(seed):
    kernel = torch.tensor([[[1.0, seed == 0, -3.0]]], dtype=torch.float64)
    return lambda x: (conv1d(x[None], kernel) - seed).square().sum() + x.cosh().sum()


def unsplit_part(seed):
    data = randn(seed, N)
    return lambda x: (x - data).square().sum() + torch.fft.irfft(x * data).cosh().sum()


@pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning")
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("family", "method", "partitions"),
    [
        (smoothing, "auto", 1),
        (smoothing, "pse", 1),
        (uniform_weights, "auto", 1),
        (counts_and_masks, "auto", 1),
        (long_sums, "auto", 1),
        (unsplit_part, "auto", 1),
        (other_indices, "auto", 3),
        (fewer_nonzeros, "auto", 3),
        (zeros_in_a_kernel, "auto", 2),
    ],
)
def test_a_repeat_gives_the_bits_of_a_first_call(splits, family, method, partitions, backend):
    def solve(seed):
        result = minimize(family(seed), X0, method, backend=backend)
        return result.x.tolist(), result.nit, result.nhev, result.models, result.preconditioner

    repeated = [solve(seed) for seed in range(3)]
    assert len(splits) == partitions
    for seed in range(3):
        reuse.shelf.clear()
        assert solve(seed) == repeated[seed]


@pytest.mark.parametrize(("method", "expansions"), [("auto", 2), ("pbfgs", 4)])
def test_constraints_and_kinks_are_expanded_once(monkeypatch, method, expansions):
    def solve(seed):
        data, weights, shift = randn(seed, 12), randn(seed + 9, 12).exp(), 1 + (seed == 3)
        rows = [(lambda x: weights @ x**2, None, 2 + seed), (lambda x: x - x.roll(shift), -1, 1)]
        result = minimize(
            lambda x: (x - data).square().sum() + x.abs().sum() / 9, data, method, constraints=rows
        )
        return result.x.tolist(), result.nit, weakref.ref(weights)

    made, expansion = [], source.Expansion
    monkeypatch.setattr(source, "Expansion", lambda *args: made.append(1) or expansion(*args))
    reuse.shelf.clear()
    repeated = [solve(seed) for seed in range(4)]
    gc.collect()
    assert len(made) == expansions and not any(alive() is not None for *_, alive in repeated)
    for seed in (1, 3):
        reuse.shelf.clear()
        assert solve(seed)[:2] == repeated[seed][:2]


def test_data_changed_in_place_are_seen(splits):
    data = randn(0, N)
    for _ in range(2):
        data.numpy()[:] += 1
        torch.testing.assert_close(minimize(lambda x: (x - data).cosh().sum(), X0).x, data)
    assert len(splits) == 1


def test_none_of_the_users_objects_stay_alive(splits):
    class Scale(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x, holder):
            ctx.factor = holder[0]
            return x * holder[0]

        @staticmethod
        def backward(ctx, gradient):
            return gradient * ctx.factor, None

    def solve(loss):
        data, x0 = randn(0, N).requires_grad_(), X0.clone()
        result = minimize(lambda x: loss(x, data), x0)
        return [weakref.ref(t.untyped_storage()) for t in (data, x0, result.x)]

    with warnings.catch_warnings(action="ignore", category=StructureWarning):
        alive = solve(lambda x, data: (x - data).square().sum())
        alive += solve(lambda x, data: x.cosh().sum() + torch.fft.irfft(x * data).cosh().sum())
        alive += solve(lambda x, data: x.cosh().sum() + Scale.apply(x, [data]).sum())
    gc.collect()
    assert reuse.shelf.kept and not any(reference() is not None for reference in alive)


def test_what_is_kept_is_bounded(splits):
    for size in range(2, reuse.MOST_KEPT + 5):
        minimize(lambda x: (x - 1).square().sum(), X0[:size])
    assert len(reuse.shelf.kept) == reuse.MOST_KEPT
    minimize(smoothing(0), X0, memory_budget=30_000)
    assert 0 < sum(kept.bytes for kept in reuse.shelf.kept) <= 30_000


def test_threads_and_nested_calls_do_not_share_a_partition(splits):
    expected = [minimize(smoothing(seed), X0).x for seed in range(4)]
    found, together = {}, threading.Barrier(3)

    def solve(seed):
        def meet(result):
            if result.nit == 1:
                together.wait(60)
                found[0] = minimize(smoothing(0), X0).x

        found[seed] = minimize(smoothing(seed), X0, callback=meet).x

    threads = [threading.Thread(target=solve, args=(seed,)) for seed in (1, 2, 3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert all(torch.equal(found[seed], expected[seed]) for seed in range(4))


def test_a_repeat_warns_again(splits):
    for seed in range(2):
        with pytest.warns(StructureWarning, match="could not be split"):
            minimize(unsplit_part(seed), X0)
    assert len(splits) == 1
