import subprocess
import sys

import pytest

SCRIPT = """
import os, signal, torch, torch_psqn
torch.set_num_threads(2)

def solve():
    def loss(u):
        return u.diff(dim=0).cosh().sum() + u.diff(dim=1).cosh().sum() + (u - 1).square().sum()

    for backend in ("auto", "torch"):
        start = torch.zeros(110, 110, dtype=torch.float64)
        result = torch_psqn.minimize(
            loss, start, preconditioner="cholesky", backend=backend, max_iter=1
        )
        assert result.fun < loss(start) and result.preconditioner == "sparse-ldlt"

solve()
if (child := os.fork()) == 0:
    signal.alarm(100)
    solve()
    os._exit(0)
solve()
raise SystemExit(os.waitpid(child, 0)[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere torch does not survive a fork")
def test_both_processes_solve_after_a_fork():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
