"""Repeat each paper's study on public data."""
