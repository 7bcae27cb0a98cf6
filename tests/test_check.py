import subprocess
import sys

import pytest
import torch

from torch_psqn.__main__ import main
from torch_psqn.operators.backend_choice import obstacle


@pytest.mark.skipif(bool(obstacle(torch.device("cpu"))), reason="needs the kernels")
def test_the_check_passes_and_names_what_it_found():
    command = [sys.executable, "-m", "torch_psqn", "check", "--size", "300", "--device", "cpu"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    labels = [line.split()[0] for line in done.stdout.splitlines() if line]
    assert {"torch", "solvers", "kernels", "SIMD", "string", "fits", "All"} <= set(labels)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ([], "required: command"),
        (["check", "--size", "3"], "--size must be at least"),
        (["check", "--device", "gpu"], "cannot use the device gpu"),
        (["check", "--device", "meta"], "cannot use the device meta"),
        (["check", "--device", "cuda:99"], "cannot use the device cuda:99"),
    ],
)
def test_bad_arguments_are_named(arguments, complaint, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert complaint in capsys.readouterr().err
