"""What one message may hold, on a topic or over HTTP. docs/security.md has the table."""

from stream_app.messages.readings import Rejection

# As sent, and also once unpacked. It has room for 10,000 readings of 800 bytes each.
LARGEST_MESSAGE_BYTES = 8 * 2**20
# Readings or weather issues, usable or not.
MOST_ITEMS = 100_000
# Beyond these, a message's rejections are only counted: each is far larger than the two bytes that can cause it.
MOST_REJECTIONS = 10_000
QUOTED_BYTES = 10_000
DEEPEST_NESTING = 32
LONGEST_LINE_BYTES = 2**18

TOO_LARGE = f"the message is over {LARGEST_MESSAGE_BYTES:,} bytes; send less at a time"
TOO_MANY = f"the message holds over {MOST_ITEMS:,} items; send fewer at a time"
TOO_DEEP = f"the JSON is nested over {DEEPEST_NESTING} deep; send it flat"

_AS_PARENTHESES = bytes.maketrans(b"[{]}", b"(())")
_OTHER_BYTES = bytes(set(range(256)) - set(b'[]{}"'))


def is_too_deep(json: bytes) -> bool:
    """For valid JSON. The decoder's own limit depends on the caller's stack, so workers could disagree on it."""
    if b"\\" in json:
        json = json.replace(b"\\\\", b"").replace(b'\\"', b"")
    outline = json.translate(_AS_PARENTHESES, _OTHER_BYTES).replace(b'""', b"")
    if len(outline) <= 2 * DEEPEST_NESTING:
        return False
    outline = b"".join(outline.split(b'"')[::2])
    for _ in range(DEEPEST_NESTING):
        outline = outline.replace(b"()", b"")
    return bool(outline)


def rejection(reason: str, payload: bytes) -> Rejection:
    """Reject a payload, and quote its start."""
    return Rejection(reason, payload[:QUOTED_BYTES].decode(errors="backslashreplace"))


def unlisted(rejected: int) -> list[Rejection]:
    """What to add to a list that was cut at `MOST_REJECTIONS`."""
    more = rejected - MOST_REJECTIONS
    return [Rejection(f"{more:,} more were rejected; correct those that are listed", "")] if more > 0 else []
