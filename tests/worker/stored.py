"""A meter's keys in Redis, read and written without the worker's store."""

from stream_app.worker.store import codec


def keys_of(prefix, meter):
    return f"{prefix}:meter:{meter}", f"{prefix}:arrays:{meter}"


def stored_parts(client, prefix, meter):
    """Every part, checked. The hash may hold nothing else, and `arrays` has to be in just one of the two keys."""
    hash_key, arrays_key = keys_of(prefix, meter)
    fields, arrays = client.hgetall(hash_key), client.get(arrays_key)
    if arrays is not None:
        assert codec.ARRAYS not in fields, f"{meter} has its arrays twice"
        fields[codec.ARRAYS] = arrays
    head = codec.read_head(fields)
    parts = codec.read_parts(head, fields)
    assert set(fields) == {*codec.HEADING, *map(str.encode, head.digests)}, f"{meter} has parts left over"
    return parts
