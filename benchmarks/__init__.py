"""Benchmarks of streambary. Run `python -m benchmarks --help` from the checkout."""
