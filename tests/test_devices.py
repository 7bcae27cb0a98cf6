import pytest
import torch

from torch_psqn.devices import full_precision, is_repeatable, widest_float

backends = torch.backends
HAS_NEWER_SWITCHES = hasattr(backends, "fp32_precision")
needs_newer = pytest.mark.skipif(not HAS_NEWER_SWITCHES, reason="needs torch 2.9")


def newer_switches():
    if not HAS_NEWER_SWITCHES:
        return []
    return [backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul]


def settings():
    found = [switch.fp32_precision for switch in newer_switches()]
    for read in (torch.get_float32_matmul_precision, lambda: backends.cudnn.allow_tf32):
        try:
            found.append(read())
        except RuntimeError:
            found.append("unreadable")
    return found


@pytest.fixture(autouse=True)
def default_precision():
    yield
    torch.set_float32_matmul_precision("highest")
    for switch in [backends, *newer_switches()] if HAS_NEWER_SWITCHES else []:
        switch.fp32_precision = "none"
    backends.cudnn.allow_tf32 = True


@pytest.mark.parametrize(
    "choose",
    [
        lambda: None,
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
        pytest.param(lambda: setattr(backends, "fp32_precision", "tf32"), marks=needs_newer),
        pytest.param(
            lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"), marks=needs_newer
        ),
    ],
)
def test_short_formats_are_off_inside_and_the_users_choice_comes_back(choose):
    choose()
    before = settings()
    with pytest.raises(KeyboardInterrupt), full_precision():
        inside = settings()
        raise KeyboardInterrupt
    assert set(inside) <= {"none", "ieee", "highest", False, "unreadable"}
    assert inside.count("unreadable") <= before.count("unreadable")
    assert settings() == before


def test_the_last_of_two_overlapping_solves_puts_the_choice_back():
    torch.set_float32_matmul_precision("high")
    first, second = full_precision(), full_precision()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert torch.get_float32_matmul_precision() == "highest"
    second.__exit__(None, None, None)
    assert torch.get_float32_matmul_precision() == "high"


def test_the_cpu_has_float64_and_repeats_its_bits():
    assert widest_float(torch.device("cpu")) == torch.float64
    assert is_repeatable(torch.device("cpu"))
    assert not is_repeatable(torch.device("cuda"))
