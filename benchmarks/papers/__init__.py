"""Repeat each paper's study on public data: `python -m benchmarks.papers DATA_FOLDER [STUDY ...]`.

There is a module for each paper. Its `run(data)` prints the study's figures, and returns whether they meet their
targets. docs/papers.md lists the data files.
"""
