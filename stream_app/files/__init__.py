"""Users' files, read as readings."""
