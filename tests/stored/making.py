"""Write the samples of today's format: `python -m tests.stored.making`. Earlier formats' are never rewritten."""

import datetime as dt
import lzma
import math
import zlib
from pathlib import Path
from typing import NamedTuple

import msgspec

from stream_app.config.meter import MeterSettings
from stream_app.messages.readings import Reading
from stream_app.meter.meter import Meter
from stream_app.worker.admin.exports import ExportWriter
from stream_app.worker.records import Origin
from stream_app.worker.store import codec
from tests.meter.feeding import feed

HERE = Path(__file__).parent
# Midnight before a Monday, in Seoul.
START = dt.datetime(2024, 1, 7, 15, tzinfo=dt.UTC)
APPLIED_OFFSETS = {3: Origin("sample-topic", 3, 41)}


class Sample(NamedTuple):
    hours: int
    settings: MeterSettings


# The stored samples were made from these and from `reading`, so neither may change.
SAMPLES = {
    "mature-light": Sample(70 * 24 + 9, MeterSettings(profile="light", timezone="Asia/Seoul", unit="kW")),
    "young-full": Sample(16 * 24 + 9, MeterSettings(profile="full", timezone="Asia/Seoul", unit="kW")),
}


def reading(meter, hour):
    """A simulated feeder: a daily swing, quiet weekends, heating and a little noise."""
    temperature = 4 - 4 * math.cos((hour - 3) * math.tau / 24) + 3 * math.sin(hour / 67)
    noise = zlib.crc32(b"%d" % hour**3) / 2**32 - 0.5
    load = 100 - 25 * math.cos((hour - 2) * math.tau / 24) - 10 * (hour // 24 % 7 > 4) - temperature / 2 + 4 * noise
    return Reading(meter, START + dt.timedelta(hours=hour), round(load, 2), round(temperature, 1))


def stored_fields(version):
    """Each sample's Redis hash, as a format's folder holds it."""
    hashes = lzma.decompress((HERE / f"v{version}" / "fields.msgpack.xz").read_bytes())
    return msgspec.msgpack.decode(hashes, type=dict[str, dict[bytes, bytes]])


def main():
    folder, hashes = HERE / f"v{codec.FORMAT}", {}
    folder.mkdir()
    with (folder / "meters.export").open("wb") as file:
        writer = ExportWriter(file)
        for name, sample in SAMPLES.items():
            meter = Meter(name, sample.settings)
            feed(meter, [reading(name, hour) for hour in range(sample.hours)])
            hashes[name] = codec.changes(codec.Head(), meter.parts(), APPLIED_OFFSETS).written
            writer.add(name, meter.parts())
        writer.finish()
    (folder / "fields.msgpack.xz").write_bytes(lzma.compress(msgspec.msgpack.encode(hashes)))


if __name__ == "__main__":
    main()
