"""The figures of docs/performance.md. Each module has a `measure` that yields its rows of the table."""
