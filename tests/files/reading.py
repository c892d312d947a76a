"""Write a small file, and read it back as plain values."""

from stream_app.config.settings import load_settings
from stream_app.files.reader import read_readings


def read(tmp_path, *contents, **flags):
    paths = [tmp_path / f"part{number}.csv" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_readings(paths, load_settings(flags, environment={}))


def hours(table):
    """Each row as its start in UTC and its load."""
    return [(f"{reading.timestamp:%m-%d %H:%M}", round(reading.load, 9)) for reading in table]


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)
