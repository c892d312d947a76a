"""Measurements of accuracy and speed. Each is a module to run with `python -m`."""
