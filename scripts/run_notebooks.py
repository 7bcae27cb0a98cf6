"""Execute the notebooks, and fail if a cell does or warns. With --save, write the outputs back."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        # The kernel warns about unencrypted TCP.
        config = Config(KernelManager={"transport": "ipc", "ip": str(Path(scratch, "kernel"))})
        client = NotebookClient(
            notebook, config=config, timeout=300, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=scratch)
    # A warning is saved with the path of the file that raised it.
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                raise SystemExit(f"{path.name} wrote to stderr:\n{output.text}")
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="default: all of notebooks/")
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    # A user's own "python3" kernel would otherwise win over this environment's.
    os.environ["JUPYTER_PATH"] = str(Path(sys.prefix, "share", "jupyter"))
    for path in arguments.paths or sorted(ROOT.glob("notebooks/*.ipynb")):
        start = time.perf_counter()
        notebook = execute(path)
        if arguments.save:
            nbformat.write(notebook, path)
        print(f"{path.name}: ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
