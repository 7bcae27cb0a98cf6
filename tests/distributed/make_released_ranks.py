"""Write released_ranks.pt: what two ranks saved after two iterations, with commit 984794e.

PYTHONPATH=CHECKOUT_OF_984794e python tests/distributed/make_released_ranks.py
"""

import pickle
from pathlib import Path

import torch
import torch.distributed as dist
from forked_ranks import on_ranks
from shared_losses import Fit, Sheet

from torch_psqn import PSQN

FILE = Path(__file__).with_name("released_ranks.pt")
RUNS = {
    "auto": (lambda: Sheet(4), {}),
    "blocks": (lambda: Sheet(7), {"preconditioner": "block-jacobi"}),
    "bounded": (lambda: Sheet(4), {"bounds": (None, 0.2)}),
    "pbfgs": (lambda: Sheet(4), {"method": "pbfgs"}),
    "lbfgs-tr": (lambda: Sheet(4), {"method": "lbfgs-tr"}),
    "fit": (Fit, {}),
}


def half_of(problem):
    half = problem.n_terms // 2
    return slice(half, None) if dist.get_rank() else slice(half)


def saved_runs():
    for name, (make, options) in RUNS.items():
        problem = make()
        x = problem.start.clone().requires_grad_()
        optimizer = PSQN([x], max_iter=2, process_group=dist.group.WORLD, **options)
        optimizer.step(lambda problem=problem, x=x: problem.loss(x, half_of(problem)))
        saved = {"x": x.detach(), "state": optimizer.state_dict()}
        if name == "auto":
            saved["pickle"] = torch.tensor(list(pickle.dumps(optimizer)), dtype=torch.uint8)
        yield name, saved


if __name__ == "__main__":
    torch.save(on_ranks(2, saved_runs), FILE)
