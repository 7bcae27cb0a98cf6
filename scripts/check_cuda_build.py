"""Check that every native module holds CUDA kernels, and loads without NVIDIA's libraries."""

import re
import subprocess

from torch_psqn.kernels import backend


def main() -> None:
    for name in backend.MODULES:
        module = backend.load(name)
        assert module.has_cuda, f"{name} was built without CUDA"
        command = ["readelf", "--wide", "--sections", "--dynamic", str(module.__file__)]
        headers = subprocess.check_output(command, text=True)
        assert ".nv_fatbin" in headers, f"{name} holds no device code"
        needed = re.findall(r"\(NEEDED\).*\[(lib(?:cu|nv).*)\]", headers)
        assert not needed, f"{name} cannot be imported without {needed}"
        print(f"{name}: CUDA kernels linked; imports without a driver")


if __name__ == "__main__":
    main()
