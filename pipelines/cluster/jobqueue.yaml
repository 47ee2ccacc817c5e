# Site settings for `streambary submit`. Adapt them, and copy this file to ~/.config/dask/.
jobqueue:
  slurm:
    queue: compute
    job-extra-directives: ["--qos=normal"]
    job-script-prologue: ["module load python"]
  sge:
    resource-spec: h_vmem=4G
    job-extra-directives: ["-pe threaded 16"]
