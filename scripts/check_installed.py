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
    result = torch_psqn.minimize(rosenbrock, start, backend="native" if is_native else "auto")
    assert result.success, result.message
    torch.testing.assert_close(result.x, torch.ones_like(start), atol=1e-5, rtol=0)
    print(f"solved on the {backend} back end in {result.nit} iterations")


if __name__ == "__main__":
    main(sys.argv[1])
