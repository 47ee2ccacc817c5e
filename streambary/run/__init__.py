"""Drives any solver: the job, the loop, checkpoints, signals and progress."""
