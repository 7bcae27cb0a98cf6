"""Load a workload from the user's copy of a public file, and make sure that it is that file."""

import math
from pathlib import Path

import torch
from workloads import Workload, from_files

# The norm of the gradient at the start. A target means nothing for a file that was cut or edited.
_FINGERPRINTS = {
    "bunny": 0.00359699207,
    "uv_lion": 1556055.88,
    "ladybug": 23961562.9,
    "intel": 11948.2735,
    "manhattan": 366561.17,
    "garage": 2029.21998,
    "sphere": 49364.3835,
    "cubicle": 177269.046,
}
NAMES = tuple(name for name in _FINGERPRINTS if name != "cubicle")  # Those of the race.


def load(name: str, data: Path) -> Workload:
    """Return the workload, or exit with the reason."""
    advice = "docs/benchmarks.md lists the files and where they go."
    try:
        work = from_files(data)[name]()
        gradients = torch.autograd.functional.vjp(work.loss, work.start)[1]
    except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot parse.
        reason = f"{type(error).__name__}: {error}"
        message = f"The file of {name} in {data} is missing or malformed ({reason}). {advice}"
        raise SystemExit(message) from None
    norm = math.hypot(*(float(gradient.norm()) for gradient in gradients))
    if not math.isclose(norm, _FINGERPRINTS[name], rel_tol=1e-6):
        raise SystemExit(
            f"The file of {name} in {data} is not the published one: the first gradient has norm "
            f"{norm:.9g}, not {_FINGERPRINTS[name]:.9g}. {advice}"
        )
    return work
