"""Save what a release writes, for every later release to open.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE:tests python tests/released/make_fixtures.py

Run it once for each new format. A released file is never written again.
"""

import io
import lzma
import pickle
from pathlib import Path

import torch
from springs import METHODS, Chain, OpaqueChain, rosenbrock

from torch_psqn import PSQN, minimize


class Valley(Chain):
    energy = staticmethod(rosenbrock)


class TwoGroups(Chain):
    def __init__(self):
        super().__init__()
        self.shift = torch.zeros((), dtype=self.u.dtype, requires_grad=True)

    def closure(self):
        return self.energy(self.u) + (self.shift - self.u[0]).cosh()

    def optimizer(self, method="auto", **options):
        groups = [{"params": [self.u]}, {"params": [self.shift], "bounds": (None, 2.0)}]
        return PSQN(groups, method, **options)


BOUNDS = {"bounds": (-1, torch.full((12,), 5.0))}
KINDS = {
    "bounds": (Chain, BOUNDS),
    "groups": (TwoGroups, {}),
    "float32": (lambda: Chain(dtype=torch.float32), {}),
    "unsplit": (OpaqueChain, {}),
}
RUNS = {
    **{method: (Chain, {"method": method}) for method in METHODS},
    **{f"{method} on squares": (Valley, {"method": method}) for method in ("auto", "newton")},
    "gauss-newton": (Valley, {"method": "gauss-newton"}),
    **{
        f"{method} with {kind}": (make, {"method": method, **options})
        for kind, (make, options) in KINDS.items()
        for method in ("auto", "pse", "lbfgs-tr")
    },
    "the paper's settings": (Chain, {"method": "pse", "initial": "identity"}),
    "a sparse factor": (lambda: Chain(400), {"preconditioner": "cholesky"}),
}


def parameters(optimizer):
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def path_of(version):
    return Path(__file__).with_name(f"runs_format_{version}.pt.xz")


def read(version):
    return torch.load(io.BytesIO(lzma.decompress(path_of(version).read_bytes())), weights_only=True)


def main():
    runs = {}
    for name, (make, options) in RUNS.items():
        chain = make()
        optimizer = chain.optimizer(max_iter=2, **options)
        optimizer.step(chain.closure)
        values = [parameter.detach() for parameter in parameters(optimizer)]
        runs[name] = {"parameters": values, "optimizer": optimizer.state_dict()}
    chain = Chain()
    optimizer = chain.optimizer("pbfgs", max_iter=2)
    optimizer.step(chain.closure)
    objects = {"PSQN": optimizer, "Result": minimize(chain.energy, chain.u)}
    torch.save({"runs": runs, "pickle": pickle.dumps(objects).hex()}, file := io.BytesIO())
    path_of(optimizer.state_dict()["format_version"]).write_bytes(lzma.compress(file.getvalue()))


if __name__ == "__main__":
    main()
