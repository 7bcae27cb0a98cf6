import pytest
import torch

from torch_psqn.kernels.sparse_pattern import in_whole_nodes

POSE_PAIRS = [(0, 0), (0, 3), (3, 3), (1, 1), (1, 4), (4, 4), (2, 2), (2, 5), (5, 5)]
TURNING = [(0, 2), (1, 2), (2, 3), (2, 4)]


@pytest.mark.parametrize(
    ("stride", "pairs", "count"),
    [(3, POSE_PAIRS + TURNING, 21), (3, POSE_PAIRS, 9), (1, POSE_PAIRS + TURNING, 13)],
    ids=["poses", "components that do not couple", "a stencil"],
)
def test_only_nodes_that_are_nearly_full_are_padded(stride, pairs, count):
    first = stride * torch.arange(10)
    index = torch.stack([first + at for at in (0, 1, 2, 6, 7, 8)]).int()
    index[:3, 0] = size = 40
    pairs = torch.tensor(pairs, dtype=torch.int32)
    padded = in_whole_nodes(size, index, pairs)
    assert torch.equal(padded[: len(pairs)], pairs)
    assert len(padded.unique(dim=0)) == len(padded) == count
