"""States as another release, with other layouts, might have stored them."""

import zlib

import msgspec


def with_shapes(parts, change):
    """The same bytes under the description that `change` makes of theirs, in place."""
    shapes, notes = msgspec.msgpack.decode(zlib.decompress(parts["shapes"])), msgspec.msgpack.decode(parts["notes"])
    change(shapes)
    encoded = msgspec.msgpack.encode(shapes)
    notes["shapes_checksum"] = zlib.crc32(encoded)
    return parts | {"shapes": zlib.compress(encoded), "notes": msgspec.msgpack.encode(notes)}


def with_other_fields(parts, names):
    """In each record whose name is among `names`, or begins with one and a dot, the first field has another name."""

    def rename(shapes):
        for array in shapes["arrays"]:
            if isinstance(array["dtype"], list) and {array["name"], array["name"].split(".")[0]} & set(names):
                array["dtype"][0][0] = "renamed"

    return with_shapes(parts, rename)
