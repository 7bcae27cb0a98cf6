"""Check that each native module holds machine code for GPUs, and imports without a driver."""

import re
import struct
import subprocess
from collections.abc import Iterator
from pathlib import Path

from torch_psqn.kernels import backend

FATBIN = struct.pack("<IHH", 0xBA55ED50, 1, 16)  # Its magic number, version and header's size.
PTX, MACHINE_CODE = 1, 2


def images(library: bytes) -> Iterator[tuple[int, int]]:
    """The kind and the compute capability of each piece of device code."""
    for match in re.finditer(re.escape(FATBIN), library):
        place = match.end() + 8
        end = place + struct.unpack_from("<Q", library, match.end())[0]
        while place < end:
            kind, header, size, capability = struct.unpack_from("<H2xIQ12xI", library, place)
            yield kind, capability
            place += header + size


def main() -> None:
    for name in backend.MODULES:
        module = backend.load(name)
        assert module.has_cuda, f"{name} was built without CUDA"
        found = sorted(set(images(Path(str(module.__file__)).read_bytes())))
        ptx, machine = ([c for k, c in found if k == kind] for kind in (PTX, MACHINE_CODE))
        assert machine, f"{name} holds no machine code, and an older driver cannot load PTX"
        assert ptx, f"{name} holds no PTX for later GPUs"
        headers = subprocess.check_output(["readelf", "--dynamic", str(module.__file__)], text=True)
        needed = re.findall(r"\(NEEDED\).*\[(lib(?:cu|nv).*)\]", headers)
        assert not needed, f"{name} cannot be imported without {needed}"
        print(f"{name}: machine code for {machine}, PTX for {ptx}; imports without a driver")


if __name__ == "__main__":
    main()
