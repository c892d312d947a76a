"""Solvers and filters that know nothing of load."""
