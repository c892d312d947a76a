"""What the archive is told, in the order in which it happened to each meter. An entry needs no settings to be read."""

import msgspec

from stream_app.groups.contributions import Gone, Kind, NewLoads


class Published(msgspec.Struct, tag=True, array_like=True, gc=False):
    """A message, byte for byte as subscribers got it. The next-hour message is the first row of the next-day one."""

    meter: str
    kind: Kind
    message: bytes
    timezone: str
    gate_hour: int
    delay_seconds: int
    model: str
    # For each hour of a next-day message, the naive forecast in single precision.
    packed_naive: bytes = b""


Entry = Published | NewLoads | Gone
decode_entry = msgspec.msgpack.Decoder(Entry).decode
