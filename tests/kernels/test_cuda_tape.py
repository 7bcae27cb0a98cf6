import numpy as np
import pytest
import torch

from torch_psqn.kernels.tape import OPCODES, Tape, TapeKernel, self_check
from torch_psqn.operators import backend_choice

native = pytest.importorskip("torch_psqn.kernels._tape", reason="built without native kernels")
pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device"),
    pytest.mark.skipif(not native.has_cuda, reason="built without CUDA"),
]

ROWS = [("variable", 0, 0), ("data", 0, 0), ("scalar", 0, 0), ("mul", 0, 2), ("add", 3, 1)]
CODE = np.array([(OPCODES[name], a, b, 0) for name, a, b in ROWS], np.int32)
TAPE = Tape(CODE, np.empty(0), np.array([4, 2], np.int32))


def run_all_modes(slots, inputs, device):
    slots, inputs = slots.to(device), [tensor.to(device) for tensor in inputs]
    out = torch.zeros_like(inputs[0])
    kernel = TapeKernel(TAPE, slots[:1], len(out), out.dtype, slots, len(out))
    kernel.scatter(*inputs, out)
    return [result.cpu() for result in (out, kernel.store(*inputs), kernel.sums(*inputs))]


def test_every_opcode_matches_torch():
    self_check(torch.device("cuda"))


def test_native_is_available():
    assert backend_choice.resolve("native", torch.device("cuda"))


@pytest.mark.parametrize("count", [0, 1, 33, 300_001])
def test_a_side_stream_gives_the_results_of_the_cpu(count):
    slots = torch.randint(1000, (2, count), dtype=torch.int32)
    inputs = [torch.rand(shape, dtype=torch.float64) for shape in [(1000,), (1, count), (1,)]]
    with torch.cuda.stream(torch.cuda.Stream()):
        found = run_all_modes(slots, inputs, "cuda")
    torch.testing.assert_close(found, run_all_modes(slots, inputs, "cpu"))


def test_bad_arguments_are_refused():
    index = torch.ones(1, 1, dtype=torch.int32, device="cuda")
    with pytest.raises(ValueError, match="index is out of range"):
        TapeKernel(TAPE, index, 1, torch.float32)
    kernel = TapeKernel(TAPE, index, 2, torch.float32)
    with pytest.raises(ValueError, match="z must be on cuda"):
        kernel.store(torch.ones(2), torch.ones(1, 1), torch.ones(1))
