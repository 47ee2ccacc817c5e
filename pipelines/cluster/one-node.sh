#!/usr/bin/env bash
# Solve on one node, in as many four-hour jobs as it takes.
# Usage: one-node.sh INPUT [more flags, such as --system pbs or --dry-run]
set -euo pipefail

streambary submit --walltime 4h --cores 16 --memory 32GB \
  --store run.zarr --output barycenter.csv "$@"
