"""A release of torch that drops a private name costs the split, and not the answer."""

import subprocess
import sys

SCRIPT = """
import pytest, torch
with pytest.MonkeyPatch.context() as patch:  # Only for our import, as torch itself needs them.
    patch.delattr("torch.utils._python_dispatch._disable_current_modes")
    patch.delattr("torch.utils._pytree.tree_flatten")
    patch.delattr("torch.autograd._get_sequence_nr")
    patch.delattr("torch.ScriptMethod")
    from torch_psqn import PSQN, StructureWarning, minimize

def loss(x):
    return (x.diff() - 1).cosh().sum() + x[0] ** 2

lack = "has no torch.utils._pytree.tree_flatten"
with pytest.warns(StructureWarning, match=lack):
    result = minimize(lambda p: loss(p["x"]), {"x": torch.zeros(5, dtype=torch.float64)})
torch.testing.assert_close(result.x["x"], torch.arange(5.0).double(), atol=1e-6, rtol=0)

x = torch.zeros(5, dtype=torch.float64, requires_grad=True)
optimizer = PSQN([x], max_iter=100)
with pytest.warns(StructureWarning, match=lack):
    optimizer.step(lambda: (value := loss(x), value.backward())[0])
torch.testing.assert_close(x.detach(), result.x["x"], atol=1e-6, rtol=0)

with pytest.warns((StructureWarning, RuntimeWarning)):
    assert minimize(lambda x: x.log().sum(), -torch.ones(2)).status == "non_finite"
"""


def test_it_solves_with_a_warning_where_private_names_have_gone():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
