"""Benchmarks and statistical studies. Each module runs with `python -m bench.<name>`."""
