#!/usr/bin/env bash
# nightly.sh CONFIG: run a night on a cluster of its own, stop that cluster whatever happens, and
# exit with the job's code. CONFIG and its market files lie in the checkout, which is copied there.
set -euo pipefail
cd "$(dirname "$0")/.."
config=${1:?Give the TOML file, relative to the checkout.}
ray=${RAY:-.venv/bin/ray}
# No person's cluster has this name, and nor has that of another user's or checkout's timer.
name=pemc-nightly-$(echo "$(uname -n) $(id -u) $PWD" | cksum | cut -d' ' -f1)

# A second run must not stop the cluster under the first.
exec 9< cluster.yaml
flock --nonblock 9 || { echo "Another nightly run is using the cluster." >&2; exit 1; }

finish() {
  code=$?
  "$ray" down --yes --cluster-name "$name" cluster.yaml || code=$((code ? code : 1))
  exit "$code"
}
trap finish EXIT
{
  "$ray" up --yes --cluster-name "$name" cluster.yaml
  # The cluster file brings only the package. This leaves out what git ignores.
  "$ray" rsync-up --cluster-name "$name" cluster.yaml ./ "~/pemc-ray/"
  "$ray" submit --cluster-name "$name" cluster.yaml pipelines/retrain_nightly.py \
    -- "~/pemc-ray/$config" --desk "$name/$config"  # Every checkout has one path on its head.
} 9<&-
