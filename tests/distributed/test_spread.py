"""A spread vector answers as the whole one would, or refuses."""

import sys

import pytest
import torch
import torch.distributed as dist
from forked_ranks import notes_of

from torch_psqn.distributed.halo import Halo
from torch_psqn.distributed.spread import Spread
from torch_psqn.distributed.team import Team

WHOLE = torch.tensor([3.0, -1.0, 0.0, 4.0, -5.0], dtype=torch.float64)
QUESTIONS = {
    "dot": lambda v: v.dot(2 - v),
    "mean": lambda v: v.mean() + v.sum() + v.count_nonzero(),
    "NaN left out": lambda v: v.sqrt().nanmean() + v.sqrt().nansum(),
    "NaN kept": lambda v: v.sqrt().max(),
    "extremes": lambda v: v.max() / torch.where(v < 0, v, 1).min(),
    "norm": torch.linalg.vector_norm,
    "flags": lambda v: (v > 3).any() + 2 * (v > -5).all() + 4 * torch.equal(v, v.abs()),
}
REFUSED = {"a scan": lambda v: v.cumsum(0), "a plain vector": lambda v: v + WHOLE}


def answers():
    """The last of three ranks owns nothing."""
    team, found = Team(dist.group.WORLD), {}
    with team:
        team.meet({}, None, WHOLE.device)
        used = torch.arange(5)[[slice(3), slice(2, 5), slice(0)][team.rank]]
        halo = Halo(team, None, used.numpy(), WHOLE)
        for name, ask in (QUESTIONS | REFUSED).items():
            try:
                found[name] = float(ask(Spread(halo.own(WHOLE), halo)))
            except (TypeError, AttributeError) as error:
                found[name] = str(error)
    return found


RUNS = [(3, {"answers": answers})]


def test_reductions_cover_all_ranks_and_other_ops_are_refused():
    expected = {name: float(ask(WHOLE)) for name, ask in QUESTIONS.items()}
    for found in notes_of(sys.modules[__name__])["answers", 3]:
        assert {name: found[name] for name in QUESTIONS} == pytest.approx(expected, nan_ok=True)
        assert all("spread over the ranks" in found[name] for name in REFUSED)
