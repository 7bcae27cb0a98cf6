"""Run tests/gpu, which needs a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.skipif(torch.__version__ < "2.13", reason="the stand-in device needs torch 2.13")
def test_the_device_path_on_the_stand_in():
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", Path(__file__).parent / "gpu"]
    without_gpus = {**os.environ, "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(command, env=without_gpus, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
