#!/bin/sh
# Builds one native module incrementally and puts it in torch_psqn/kernels/.
# Usage: [PYTHON=python] scripts/dev_build.sh tape|sparse|quasi_newton [-DPSQN_CUDA=OFF ...]
# CMake options are remembered until build/dev/<module> is removed.
set -eu

module=${1:?usage: scripts/dev_build.sh tape|sparse|quasi_newton [CMake options]}
shift
root=$(cd "$(dirname "$0")/.." && pwd)
build=$root/build/dev/$module

if [ ! -f "$build/build.ninja" ] || [ $# -gt 0 ]; then
    cmake -S "$root" -B "$build" -G Ninja --log-level=WARNING -DPSQN_ONLY="$module" \
        -DPython_EXECUTABLE="$(command -v "${PYTHON:-python3}")" "$@"
fi
cmake --build "$build" --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-1}"

# A rename leaves the old file intact for processes that have it loaded.
for library in "$build/_$module".*.so; do
    cp "$library" "$build/staged"
    mv "$build/staged" "$root/torch_psqn/kernels/$(basename "$library")"
done
