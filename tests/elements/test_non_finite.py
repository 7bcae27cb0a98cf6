"""A NaN or an infinity is traced to its op, its line and its element."""

import warnings

import pytest
import torch

from torch_psqn import partition

X = torch.tensor([3.0, 2, 1, 1, 4, 5], dtype=torch.float64)
GAP = torch.tensor([0, 0, 0, 0, torch.nan, 0])
DOSES = torch.arange(6.0)

FAULTS = [
    (lambda x: (x - 1.5).log().sum(), "`log`", "gives nan at -0.5, in element 2 (of x[2]) and 1"),
    (lambda x: (1 / x.diff()).sum(), "`reciprocal`", "gives inf at 1, 0, in element 2 (of x[2], x"),
    (lambda x: x.diff().square().sqrt().sum(), "`sqrt`", "has no finite slope at 0, in element 2"),
    (lambda x: (x - GAP).square().sum(), "`sub`", "reads a constant that is nan, in element 4"),
    (lambda x: (x > 1).mul((x - 1).sqrt()).sum(), "`sqrt`", "make its argument safe too"),
    (
        lambda x: (x / 5).acos().sum(),
        "`acos`",
        "slope at 1",
    ),
    (lambda x: (x.repeat(50) * 200).exp().sum().log(), "`exp`", "gives inf at 800"),
    (lambda x: (x.repeat(50).square() - x.repeat(50) ** 2).sum().sqrt(), "`sqrt`", "slope at 0"),
]


def explain(loss):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return partition(loss, X)._tracker.loss.explain_non_finite(X)


@pytest.mark.parametrize(("loss", "op", "words"), FAULTS)
def test_the_op_and_the_line_are_named(loss, op, words):
    start = f"{op} at {__file__}:{loss.__code__.co_firstlineno} "
    split = explain(loss)
    assert split.startswith(start)
    assert words in split

    def whole(x):
        return loss(x.flip(0).kthvalue(1).values * 0 + x)

    assert explain(whole).startswith(start)
    assert explain(lambda x: whole(x) + (x[1:] * x[:-1]).sum()).startswith(start)


def test_harmless_infinities_are_not_blamed():
    assert explain(lambda x: (-x / DOSES).exp().sum() + ((DOSES / x) ** x[0]).sum()) is None
