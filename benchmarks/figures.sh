#!/usr/bin/env bash
# Measure every figure of the docs, and redraw their pictures: `make figures DATA=FOLDER` runs this.
# The machine should be otherwise idle. What it prints is kept in benchmarks/results/figures.txt.
set -uo pipefail
if [ ! -d "${1:-}" ]; then
    echo "DATA must be the folder of the public files, which docs/benchmarks.md lists." >&2
    exit 2
fi
data=$(realpath "$1")
cd "$(dirname "$0")/.." || exit
export PATH=$PWD/.venv/bin:$PATH
# Debian's OpenBLAS takes recent processors for a Pentium 4, which would slow the peers.
if grep -q avx512bw /proc/cpuinfo; then export OPENBLAS_CORETYPE=SkylakeX; fi
failures=0

run() {
    printf '\n== %s (at %d s)\n' "$*" "$SECONDS"
    "$@" || { echo "FAILED: $*" && failures=$((failures + 1)); }
}

measure() {
    run python benchmarks/race_ceres.py --data "$data"
    run python benchmarks/race_ipopt.py --data "$data"
    run python benchmarks/race_ipopt.py --scaling
    run python benchmarks/nist.py "$data/nist"
    run python benchmarks/sensitivity.py "$data"
    run env OMP_NUM_THREADS=1 OMP_THREAD_LIMIT=1 python benchmarks/factorisations.py --data "$data"
    run python benchmarks/kernels.py --data "$data"
    for name in many_fits dense pypose_graph partition scaling steps paper_profiles paper_limit; do
        run python benchmarks/$name.py
    done
    run python benchmarks/solids.py --preconditioners jacobi
    run python benchmarks/solids.py --cells 30 69
    run env OMP_NUM_THREADS=1 python benchmarks/solids.py --cells 40
    run python benchmarks/distributed.py products traffic memory
    run chrt --batch 0 python benchmarks/distributed.py speed --cells 30
    run pytest tests/gpu -qs -k synchronisations
    run python scripts/run_notebooks.py --save
    run python benchmarks/race.py --data "$data"
    run python benchmarks/race_plot.py
    printf '\n== %d failed (at %d s)\n' $failures "$SECONDS"
    [ $failures = 0 ]
}

mkdir -p benchmarks/results
measure 2>&1 | tee benchmarks/results/figures.txt
