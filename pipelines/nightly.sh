#!/usr/bin/env bash
# nightly.sh CONFIG: retrain on the cluster, stop the cluster whatever happens, and exit with the
# job's code. CONFIG and its market files lie in the checkout, which is copied to the cluster.
set -euo pipefail
cd "$(dirname "$0")/.."
config=${1:?Give the TOML file, relative to the checkout.}
ray=${RAY:-.venv/bin/ray}

# A second run must not stop the cluster under the first.
exec 9< cluster.yaml
flock --nonblock 9 || { echo "Another nightly run is using the cluster." >&2; exit 1; }

finish() {
  code=$?
  "$ray" down --yes cluster.yaml || code=$((code ? code : 1))
  exit "$code"
}
trap finish EXIT
"$ray" submit cluster.yaml pipelines/retrain_nightly.py --start -- "~/pemc-ray/$config" 9<&-
