"""`step` minimises the closure as it is now, and keeps what still applies."""

import gc
import logging
from pathlib import Path

import pytest
import torch
from springs import F64, METHODS, ONE_OF_EACH_KIND, Chain, OpaqueChain, converge, rosenbrock

from torch_psqn import PSQN
from torch_psqn.solver import preconditioning

pytestmark = pytest.mark.filterwarnings("error", "ignore::torch_psqn.StructureWarning")


@pytest.fixture
def partitions(caplog):
    caplog.set_level(logging.INFO, "torch_psqn")
    return lambda: sum(message.startswith("partitioned") for message in caplog.messages)


NEW_VALUES = {
    "in place": lambda chain: chain.load.mul_(-2),
    "through data": lambda chain: chain.load.data.add_(1),
    "through numpy": lambda chain: chain.load.numpy().fill(0.2),
    "to zero": lambda chain: chain.load.zero_(),
    "new tensor": lambda chain: setattr(chain, "load", chain.load.flip(0)),
    "python weight": lambda chain: setattr(chain, "weight", 3),
    "zero weight": lambda chain: setattr(chain, "weight", 0),
    "edited parameter": lambda chain: chain.u.data[3:5].fill_(2),
    "replaced data": lambda chain: setattr(chain.u, "data", torch.ones(12, dtype=F64)),
}
NEW_STRUCTURE = {
    "index in place": lambda chain: chain.right.numpy().fill(0),
    "fewer elements": lambda chain: vars(chain).update(left=chain.left[:4], right=chain.right[:4]),
    "other formula": lambda chain: setattr(chain, "energy", lambda u: (u - 2).cosh().sum()),
}


@pytest.mark.parametrize("kind", [Chain, OpaqueChain])
@pytest.mark.parametrize("method", ONE_OF_EACH_KIND)
@pytest.mark.parametrize("change", NEW_VALUES | NEW_STRUCTURE)
def test_a_change_after_convergence_is_followed(change, method, kind, partitions):
    chain = kind()
    optimizer = chain.optimizer(method)
    converge(optimizer, chain.closure)
    (NEW_VALUES | NEW_STRUCTURE)[change](chain)
    converge(optimizer, chain.closure)
    chain.assert_solved()
    assert kind is OpaqueChain or partitions() == (1 if change in NEW_VALUES else 2)


@pytest.mark.parametrize("method", ONE_OF_EACH_KIND)
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_curvature_of_the_wrong_scale_does_not_mislead(method, factor):
    chain, scale = Chain(), 1.0
    optimizer = chain.optimizer(method)
    converge(optimizer, lambda: scale * chain.energy(chain.u))
    scale, chain.load = factor, -chain.load.flip(0)
    converge(optimizer, lambda: scale * chain.energy(chain.u))
    chain.assert_solved()


def test_a_converged_run_stays_put():
    chain = Chain()
    optimizer = chain.optimizer()
    converge(optimizer, chain.closure)
    u, nit = chain.u.detach().clone(), optimizer.result.nit
    optimizer.step(chain.closure)
    assert torch.equal(chain.u, u)
    assert (optimizer.result.nit, optimizer.result.success) == (nit, True)


def test_new_bounds_and_tolerances_are_followed():
    chain = Chain()
    high = torch.full((12,), 0.1, dtype=F64).numpy()
    optimizer = chain.optimizer("pbfgs", bounds=(None, high), gtol=0.1)
    converge(optimizer, chain.closure)
    assert (chain.u == 0.1).all()
    high[:] = 10
    converge(optimizer, chain.closure)
    optimizer.param_groups[0]["gtol"] = 1e-9
    converge(optimizer, chain.closure)
    chain.assert_solved()


def test_a_stalled_run_goes_on_once_the_wall_has_moved():
    x, wall = torch.zeros(1, dtype=F64, requires_grad=True), 0.0
    optimizer = PSQN([x], max_iter=200)

    def closure():
        return torch.where(x > wall, torch.inf, (x - 1).cosh()).sum()

    with pytest.warns(RuntimeWarning, match="did not converge"):
        optimizer.step(closure)
    wall = 5.0
    optimizer.step(closure)
    assert x.item() == pytest.approx(1)


def unsplit(x):
    return rosenbrock(torch.fft.ifft(torch.fft.fft(x)).real)


def masked(x):
    return rosenbrock(x) + (x[x > 0.05] - 0.05).pow(3).sum()


@pytest.mark.parametrize(
    ("method", "loss", "bounds"),
    [
        *((method, rosenbrock, None) for method in METHODS),
        *((method, rosenbrock, (-0.1, 0.7)) for method in ONE_OF_EACH_KIND),
        *((method, loss, None) for method in ONE_OF_EACH_KIND for loss in (unsplit, masked)),
    ],
)
def test_twelve_steps_of_one_iteration_equal_one_step_of_twelve(method, loss, bounds):
    def after(steps):
        x = torch.zeros(8, dtype=F64, requires_grad=True)
        optimizer = PSQN([x], method, max_iter=12 // steps, bounds=bounds)
        for _ in range(steps):
            optimizer.step(lambda: loss(x))
        return x.tolist(), [entry.fun for entry in optimizer.result.history]

    assert after(12) == after(1)


def test_mini_batches_are_each_fitted(partitions):
    torch.manual_seed(0)
    model = torch.nn.Linear(3, 1).double()
    optimizer = PSQN(model.parameters())
    for size in (20, 20, 20, 7):
        inputs, targets = torch.randn(size, 3, dtype=F64), torch.randn(size, 1, dtype=F64)
        optimizer.step(lambda: torch.nn.functional.mse_loss(model(inputs), targets))  # noqa: B023
        design = torch.nn.functional.pad(inputs, (0, 1), value=1)
        expected = design @ torch.linalg.lstsq(design, targets).solution
        torch.testing.assert_close(model(inputs), expected)
    assert partitions() == 2


@pytest.mark.parametrize("method", ["pbfgs", "lbfgs-tr"])
@pytest.mark.parametrize("partitions_again", [False, True])
def test_learnt_curvature_outlives_new_data(method, partitions_again, partitions):
    chain = Chain()
    optimizer = chain.optimizer(method)

    def learnt():
        return optimizer.state_dict()["psqn"]["run"]["model"]["operators"]

    optimizer.step(chain.closure)
    before = learnt()
    chain.load += 1
    if partitions_again:  # Into the same elements.
        chain.left = chain.left.int()
    optimizer.param_groups[0]["max_iter"] = 0
    optimizer.step(chain.closure)
    assert before and partitions() == 1 + partitions_again
    torch.testing.assert_close(learnt(), before, atol=0, rtol=0)


@pytest.mark.parametrize("first", [0, 1])
def test_twenty_load_steps_on_a_beam_partition_and_order_once(first, partitions, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    work = pytest.importorskip("workloads").beam(12, 2)
    orderings, factorisation = [], preconditioning.factorisation
    monkeypatch.setattr(
        preconditioning, "factorisation", lambda *a: orderings.append(a) or factorisation(*a)
    )
    u, gravity = work.start[0].requires_grad_(), torch.zeros(3, dtype=F64)
    weight = torch.autograd.grad(work.loss(u), u)[0]

    def closure():
        return work.loss(u) + (weight[:, 2:] * (gravity - torch.tensor([0, 0, 1])) * u).sum()

    optimizer, tips = PSQN([u], max_iter=100, preconditioner="cholesky"), []
    for step in range(first, first + 20):
        gravity[2] = step / 20
        optimizer.step(closure)
        assert optimizer.result.success
        assert torch.autograd.grad(closure(), u)[0].norm() < 1e-5 * weight.norm()
        tips.append(u[-1, 2].item())
    assert tips == sorted(tips, reverse=True)
    assert (partitions(), len(orderings)) == (1, 1)


def test_memory_is_flat_over_many_steps(monkeypatch):
    monkeypatch.setattr("torch_psqn.optimizer._KEPT_ITERATIONS", 10)
    chain = Chain()
    optimizer = chain.optimizer("plse", max_iter=1)

    def objects_after(steps):
        for step in range(steps):
            chain.weight += 1e-3
            chain.right[0] = 1 + step // 10 % 2
            optimizer.step(chain.closure)
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(40)
    assert objects_after(200) - before < 50
    assert len(optimizer.result.history) == 10
