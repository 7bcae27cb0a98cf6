#!/bin/sh
# Installs a wheel, an sdist and a git URL of the last commit, each into a clean venv outside the
# checkout, and solves a constrained problem with the native kernels. Then installs without a
# compiler. For Linux.
# Usage: [PYTHON=python] [PSQN_CUDA=OFF] scripts/check_installs.sh
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH

git clone --quiet "$root" "$work/source"
"$python" -m venv "$work/tools"
cd "$work"

# check NAME REQUIREMENT BACKEND
check() {
    echo "== $1"
    tools/bin/python -m venv venv
    venv/bin/pip install --quiet --no-compile --constraint source/requirements.txt "$2"
    venv/bin/python -I source/scripts/check_installed.py "$3"
    rm -rf venv
}

tools/bin/pip install --quiet build auditwheel patchelf
tools/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
PATH=$work/tools/bin:$PATH auditwheel repair --wheel-dir repaired dist/*.whl
ls -l dist repaired
if tools/bin/python -m zipfile --list repaired/*.whl | grep '\.libs/'; then
    echo "The wheel bundles a library, which may clash with torch's copy." && exit 1
fi

check wheel repaired/*.whl native
check sdist dist/*.tar.gz native
check "git URL" "git+file://$work/source" native
export CXX="$work/no-compiler"
check "no compiler" "$work/source" torch
echo "All four installs work."
