#!/bin/sh
# Runs the tests on the oldest and on the newest Python, torch, NumPy and SciPy that are supported.
# Needs uv, and about 8 GB of disk for each. The environments stay in $WORK for the next run.
# Usage: [OLDEST_PYTHON=3.11] [NEWEST_PYTHON=3.15] [WORK=build/versions] \
#        scripts/check_versions.sh oldest|newest [pytest arguments]
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
case ${1:-} in
oldest) python=${OLDEST_PYTHON:-3.11} resolution=lowest-direct ;;
newest) python=${NEWEST_PYTHON:-3.15} resolution=highest ;;
*) echo "usage: scripts/check_versions.sh oldest|newest [pytest arguments]" >&2 && exit 2 ;;
esac
work=${WORK:-$root/build/versions}/$1
shift
unset PYTHONPATH PYTHONDONTWRITEBYTECODE
mkdir -p "$work"
cd "$work" # Outside the checkout, so that the installed package is the one imported.

uv pip compile --quiet --python "$python" --resolution $resolution --upgrade --extra plot \
    --no-header --no-annotate --output-file versions.txt "$root/pyproject.toml"
uv venv --quiet --allow-existing --python "$python" venv
export VIRTUAL_ENV="$PWD/venv" PATH="$PWD/venv/bin:$PATH" PSQN_CUDA=OFF
uv pip install --quiet --requirement versions.txt
# The tests' own needs, at whatever versions go with those. A new Python lacks some.
sed -n '/^# Checks/,/^# What those need/s/==.*//p' "$root/requirements.txt" | while read -r tool; do
    uv pip install --quiet --only-binary :all: --constraint versions.txt "$tool" 2>/dev/null ||
        echo "No wheel of $tool fits: its tests will be skipped."
done
sed -n '/^# Libraries/,/^$/s/==.*//p' "$root/requirements.txt" | while read -r library; do
    if ! python -c "import $library" 2>/dev/null; then
        uv pip uninstall --quiet "$library"
        echo "$library does not import on these versions: its tests will be skipped."
    fi
done
uv pip install --quiet --no-deps --reinstall "$root"

python --version
grep -E '^(torch|numpy|scipy)==' versions.txt
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
[ $# -gt 0 ] || set -- -n auto --dist worksteal
pytest --require-native "$root/tests" "$@"
