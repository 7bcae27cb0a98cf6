#!/usr/bin/env bash
# Measure every figure of the docs, and redraw their pictures. The machine should be otherwise idle.
# Usage: benchmarks/figures.sh FOLDER [CAP], with the public files and the race's cap in seconds.
set -euo pipefail
data=$(realpath "$1")
cd "$(dirname "$0")"

run() {
    printf '\n== %s\n' "$*"
    "${PYTHON:-../.venv/bin/python}" "$@"
}

run race_ceres.py --data "$data" --cap "${2:-30}"
run race_ipopt.py --data "$data"
run race_ipopt.py --scaling
run race.py --data "$data" --cap "${2:-30}"
run race_plot.py
run nist.py "$data/nist"
run sensitivity.py "$data"
run factorisations.py --data "$data"
run kernels.py --data "$data"
run solids.py --cells 30 69
chrt --batch 0 "${PYTHON:-../.venv/bin/python}" distributed.py speed --cells 30
run distributed.py memory
for name in many_fits dense pypose_graph partition scaling safeguards steps paper_profiles paper_limit; do
    run $name.py
done
