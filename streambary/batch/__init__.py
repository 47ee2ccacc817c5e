"""Batch jobs: the script that `streambary submit` writes, and the supervisor that the script runs."""
