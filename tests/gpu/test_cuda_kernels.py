import numpy as np
import pytest
import stand_in_kernels
import torch

from torch_psqn.kernels import backend
from torch_psqn.kernels.tape import OPCODES, Tape, TapeKernel
from torch_psqn.operators import backend_choice

ROWS = [("variable", 0, 0), ("data", 0, 0), ("scalar", 0, 0), ("mul", 0, 2), ("add", 3, 1)]
CODE = np.array([(OPCODES[name], a, b, 0) for name, a, b in ROWS], np.int32)
TAPE = Tape(CODE, np.empty(0), np.array([4, 2], np.int32))


def arguments(count):
    generator = torch.Generator().manual_seed(0)
    slots = torch.randint(1000, (2, count), dtype=torch.int32, generator=generator)
    shapes = [(1000,), (1, count), (1,)]
    return slots, [torch.rand(shape, dtype=torch.float64, generator=generator) for shape in shapes]


def run_all_modes(slots, inputs, device):
    slots, inputs = slots.to(device), [tensor.to(device) for tensor in inputs]
    out = torch.zeros_like(inputs[0])
    kernel = TapeKernel(TAPE, slots[:1], len(out), out.dtype, slots, len(out))
    kernel.scatter(*inputs, out)
    return [result.cpu() for result in (out, kernel.store(*inputs), kernel.sums(*inputs))]


@pytest.mark.parametrize("module", backend.MODULES)
def test_the_kernels_agree_with_torch(device, module):
    backend_choice.SELF_CHECKS[module](device)


@pytest.mark.parametrize("count", [0, 1, 33, 2**17 + 129])  # The last outnumbers the threads.
def test_a_tape_gives_the_results_of_the_cpu(device, count):
    given = arguments(count)
    torch.testing.assert_close(run_all_modes(*given, device), run_all_modes(*given, "cpu"))


def test_a_side_stream_gives_the_results_of_the_cpu(device):
    if device.type != "cuda":
        pytest.skip("needs a CUDA device")
    given = arguments(300_001)
    with torch.cuda.stream(torch.cuda.Stream()):
        found = run_all_modes(*given, device)
    torch.testing.assert_close(found, run_all_modes(*given, "cpu"))


def test_a_scatter_varies_in_its_last_bits(stand_in, device):
    first, second = (run_all_modes(*arguments(5000), device)[0] for _ in range(2))
    assert not torch.equal(first, second)


def test_a_scatter_repeats_in_deterministic_mode(device, deterministic):
    first, second = (run_all_modes(*arguments(5000), device)[0] for _ in range(2))
    assert torch.equal(first, second)
    torch.testing.assert_close(first, run_all_modes(*arguments(5000), "cpu")[0])


def test_bad_arguments_are_refused(device):
    index = torch.ones(1, 1, dtype=torch.int32, device=device)
    with pytest.raises(ValueError, match="index is out of range"):
        TapeKernel(TAPE, index, 1, torch.float32)
    kernel = TapeKernel(TAPE, index, 2, torch.float32)
    with pytest.raises(ValueError, match="z must be on cuda"):
        kernel.store(torch.ones(2), torch.ones(1, 1), torch.ones(1))


class OnSecondGpu(torch.Tensor):
    is_cpu, is_cuda = False, True

    def get_device(self):
        return 1


@pytest.mark.parametrize("before", [0, 3], ids=["no context", "that of GPU 2"])
def test_a_launch_makes_no_context_on_another_gpu(stand_in, before):
    made, current = map(stand_in_kernels.variable, ["devices_with_context", "current_context"])
    made.value, current.value = 0, before
    parts = [torch.tensor([0, 1]).int(), torch.tensor([0]).int(), *torch.tensor([[2.0], [3], [0]])]
    indptr, indices, values, vector, product = (part.as_subclass(OnSecondGpu) for part in parts)
    backend.load("sparse").multiply_csr(indptr, indices, values, 1, vector, product, 1, 0)
    assert (parts[-1].item(), made.value, current.value) == (6, 0b10, before)
