from torch_psqn.__main__ import main
from torch_psqn.operators import backend_choice


def test_the_check_times_a_device_against_the_cpu(device, cudss, capsys):
    assert main(["check", "--size", "400", "--device", str(device)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert ["cuDSS", "agrees", "with", "torch"] in map(str.split, lines)
    assert sum(f" {device} " in line and "converged" in line for line in lines) == 4


def test_the_check_fails_on_a_kernel_that_is_wrong(device, monkeypatch, capsys):
    def wrong(device):
        raise RuntimeError("it is off")

    monkeypatch.setitem(backend_choice.SELF_CHECKS, "tape", wrong)
    monkeypatch.setattr("torch_psqn.__main__.run_trials", lambda *_: True)
    backend_choice.obstacle.cache_clear()
    try:
        assert main(["check", "--device", str(device)]) == 1
    finally:
        backend_choice.obstacle.cache_clear()
    assert capsys.readouterr().out.count("FAILED: the tape kernels") == 2
