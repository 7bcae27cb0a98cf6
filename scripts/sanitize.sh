#!/bin/sh
# Runs pytest against kernels built with AddressSanitizer and UndefinedBehaviorSanitizer (GCC on
# Linux). The package's own extension modules are left alone.
# Usage: [PYTHON=python] [PSQN_MODULES="tape;sparse"] scripts/sanitize.sh [pytest arguments]
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
build=$root/build/sanitize
python=$(command -v "${PYTHON:-python3}")
compiler=${CXX:-c++}

cmake -S "$root" -B "$build" -G Ninja --log-level=WARNING -DPSQN_SANITIZE=ON \
    -DPSQN_ONLY="${PSQN_MODULES:-tape;sparse;quasi_newton;dense}" -DPython_EXECUTABLE="$python"
cmake --build "$build" --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-1}"

# Python is not instrumented, so the runtime is preloaded; libstdc++ with it, or ASan cannot
# intercept exceptions. Python and torch leak by design.
runtime="$("$compiler" -print-file-name=libasan.so) $("$compiler" -print-file-name=libstdc++.so)"
cd "$root"
# pytest must leave stderr alone: a sanitizer reports there and then ends the process.
LD_PRELOAD=$runtime ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=print_stacktrace=1 "$python" -c '
import sys
from importlib.machinery import PathFinder
from types import SimpleNamespace

import pytest


def find_spec(name, *_):
    is_kernel = name.startswith("torch_psqn.kernels._")
    return PathFinder.find_spec(name, [sys.argv[1]]) if is_kernel else None


# Ahead of the import hook of an editable install, which would load the ordinary kernels.
sys.meta_path.insert(0, SimpleNamespace(find_spec=find_spec))
sys.exit(pytest.main(["--capture=sys", *sys.argv[2:]]))
' "$build" "$@"
