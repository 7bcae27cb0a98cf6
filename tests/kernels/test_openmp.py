import subprocess
import sys

import pytest

pytest.importorskip("torch_psqn.kernels._tape", reason="built without native kernels")

SCRIPT = r"""
import re, torch

def runtimes():
    return set(re.findall(r"/\S*lib[gi]?omp[-.5]\S*", open("/proc/self/maps").read()))

before = runtimes()
from torch_psqn.kernels import backend
assert all(backend.load(name).has_openmp for name in backend.MODULES)
assert runtimes() == before != set()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_kernels_use_the_openmp_of_torch_and_load_no_other():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
