#!/usr/bin/env bash
# Run the full sweep on eight worker jobs. Start in a folder that all nodes share.
# Usage: many-nodes.sh INPUT [more flags, such as --interface ib0 or --dry-run]
set -euo pipefail

streambary submit --walltime 12h --cores 16 --memory 64GB --jobs 8 \
  --method mam-full --checkpoint-every 10m --store run.zarr --output barycenter.csv "$@"
