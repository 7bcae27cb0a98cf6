"""What a release saved opens whole and resumes, though classes move."""

import pickle
from functools import cache

import pytest
import torch
from make_fixtures import RUNS, parameters, read
from springs import Chain, converge, minimum

from torch_psqn import PSQN, Result

pytestmark = pytest.mark.filterwarnings("error", "ignore::torch_psqn.StructureWarning")
FORMATS = [1, 2]
saved_in = cache(read)


def leaves(data, path=()):
    if isinstance(data, dict | list | tuple):
        for key, value in data.items() if isinstance(data, dict) else enumerate(data):
            yield from leaves(value, (*path, key))
    else:
        yield path, repr(data.tolist() if isinstance(data, torch.Tensor) else data)


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize("name", RUNS)
def test_a_state_dict_opens_whole_and_resumes(name, version):
    saved, chain = saved_in(version)["runs"][name], RUNS[name][0]()
    state, optimizer = saved["optimizer"], chain.optimizer()
    for parameter, value in zip(parameters(optimizer), saved["parameters"], strict=True):
        parameter.data.copy_(value)
    optimizer.load_state_dict(state)
    for part in ("psqn", "param_groups", "state"):
        assert set(leaves(state[part])) <= set(leaves(optimizer.state_dict()[part]))
    assert optimizer.result.nit == 2

    optimizer.param_groups[0]["max_iter"] = optimizer.param_groups[-1]["max_iter"] = 20
    converge(optimizer, chain.closure)
    assert [entry.nit for entry in optimizer.result.history[:4]] == [0, 1, 2, 3]
    accuracy = 1e-6 if chain.u.dtype == torch.float64 else 1e-3
    best = minimum(chain.energy, chain.u.double())
    torch.testing.assert_close(chain.u.detach().double(), best, atol=accuracy, rtol=0)


@pytest.mark.parametrize("version", FORMATS)
def test_a_pickled_result_opens_and_prints(version):
    result = pickle.loads(bytes.fromhex(saved_in(version)["pickle"]))["Result"]
    assert isinstance(result, Result) and result.success
    assert result.history[-1].fun == result.fun == pytest.approx(float(Chain().energy(result.x)))
    assert "converged" in repr(result)


@pytest.mark.parametrize("version", FORMATS)
def test_a_pickled_optimizer_resumes(version):
    optimizer, chain = pickle.loads(bytes.fromhex(saved_in(version)["pickle"]))["PSQN"], Chain()
    assert isinstance(optimizer, PSQN) and optimizer.result.nit == 2
    (chain.u,) = parameters(optimizer)
    converge(optimizer, chain.closure)
    chain.assert_solved()
    assert optimizer.result.method == "pbfgs"
