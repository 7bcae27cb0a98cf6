"""Check an installed torch_psqn. The argument is the back end that it must use: native or torch."""

import sys
from pathlib import Path

import torch
from torch import Tensor

import torch_psqn
from torch_psqn.operators.backend_choice import resolve


def rosenbrock(x: Tensor) -> Tensor:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def main(backend: str) -> None:
    package = Path(torch_psqn.__file__).parent
    assert package.is_relative_to(sys.prefix), f"imported from {package}, outside the venv"
    assert (package / "py.typed").is_file(), "py.typed is missing"
    is_native = resolve("auto", torch.device("cpu"))
    assert is_native == (backend == "native"), f"the default back end is not {backend}"

    start = torch.full((100,), 2.0, dtype=torch.float64)
    result = torch_psqn.minimize(rosenbrock, start, backend=backend)
    assert result.success, result.message
    torch.testing.assert_close(result.x, torch.ones_like(start), atol=1e-5, rtol=0)

    # The nearest points to (3, 4) on the unit circle.
    aims = torch.tensor([3.0, 4.0], dtype=torch.float64).expand(50, 2)
    circles = torch_psqn.Constraint(lambda p: p.square().sum(1), 1.0, 1.0)
    result = torch_psqn.minimize(
        lambda p: (p - aims).square().sum(), aims + 1, constraints=[circles], backend=backend
    )
    assert result.success, result.message
    torch.testing.assert_close(result.x, aims / 5, atol=1e-6, rtol=0)
    print(f"solved a free and a constrained problem on the {backend} back end")


if __name__ == "__main__":
    main(sys.argv[1])
