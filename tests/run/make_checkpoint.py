"""Write the checkpoint file of the current format, which every later release must open.

    python tests/loops/make_checkpoint.py

Run it once for each new format. A released file is never written again.
"""

from pathlib import Path

import torch
from springs import Chain

CASES = {
    "factored": {"method": "auto", "preconditioner": "cholesky", "max_iter": 2},
    "dense": {"method": "pse", "bounds": (-1, torch.full((12,), 5.0)), "max_iter": 4},
    "limited memory": {"method": "plse", "memory": 3, "max_iter": 4},
    "unstructured": {"method": "lbfgs-tr", "max_iter": 4},
    "converged": {"method": "newton", "max_iter": 50},
}


def path_of(version):
    return Path(__file__).with_name(f"checkpoint_format_{version}.pt")


def main():
    saved = {}
    for name, options in CASES.items():
        chain = Chain()
        optimizer = chain.optimizer(**options)
        optimizer.step(chain.closure)
        saved[name] = {"u": chain.u.detach(), "optimizer": optimizer.state_dict()}
    torch.save(saved, path_of(saved[name]["optimizer"]["format_version"]))


if __name__ == "__main__":
    main()
