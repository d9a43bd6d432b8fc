#!/usr/bin/env bash
# `dvc repro` with one line for each stage. All that it prints is kept in a log.
set -uo pipefail
log=reports/repro.log
mkdir -p reports
total=$(dvc stage list --name-only dvc.yaml | wc -l)

dvc repro 2>&1 | tee "$log" | {
    count=0
    while IFS= read -r line; do
        case "$line" in
            "Running stage '"*) state=running ;;
            "Stage '"*"' didn't change"* | "Stage '"*"' is cached"*) state="up to date" ;;
            *) continue ;;
        esac
        name=${line#*\'}
        printf '[%2d/%d] %d:%02d  %s: %s\n' $((++count)) "$total" $((SECONDS / 60)) $((SECONDS % 60)) \
            "${name%%\'*}" "$state"
    done
} || {
    tail -n 20 "$log"
    echo "The pipeline failed. All its output is in $log."
    exit 1
}

grep -E '^[A-Za-z]+Warning:' "$log" | sort -u
cat <<EOF

Done. The full output is in $log.
Report:  reports/quick/index.html, and the published one in reports/paper/index.html
Scores:  'dvc metrics show' and 'dvc plots show', after 'source .venv/bin/activate'
MLflow:  run 'make ui'. The published ensembles of 100 models are then at
         $(grep -A1 '^results/paper: logged' "$log" | grep -o 'http.*')
EOF
if ! git diff --quiet -- dvc.lock mlruns.dvc 2>/dev/null && [ -e .git ]; then
    echo "git shows dvc.lock, mlruns.dvc and perhaps metrics/ as changed: they record this run's outputs, which hold timings."
    echo "'git restore dvc.lock mlruns.dvc metrics' undoes that, and loses no result."
fi
