"""Quality flags as feeds write them."""

import contextlib
import re

GOOD = "good"

_GOOD_WORDS = re.compile(r"ok|true|valid|(status)?good.*", re.DOTALL)
# Telegraf ends an OPC UA status with its code: `OK (0x0)`, `The operation succeeded. StatusGood (0x0)`.
_CODE_AT_END = re.compile(r"\((0x[0-9a-f]{1,8})\)$")
# OPC UA's plain Good with its limit bits, as Telegraf writes it. In decimal, these could be any feed's own flags.
_GOOD_AT_A_LIMIT = re.compile(r"0x0*[4-7]00")


def read_quality(value: object, good_values: frozenset[str] = frozenset()) -> str | None:
    """None for no flag, `GOOD` for a good one, and otherwise the flag as text. Reading the result again keeps it.

    `good_values`, in lower case, replace the usual conventions.
    """
    text = "" if value is None else str(value).strip()
    if not text:
        return None
    flag = text.lower()
    code = _code(flag)
    if good_values:
        is_good = flag == GOOD or flag in good_values or (code is not None and code in map(_code, good_values))
    elif code is None:
        is_good = bool(_GOOD_WORDS.fullmatch(flag))
    else:
        is_good = _is_good_code(code) or bool(_GOOD_AT_A_LIMIT.fullmatch(flag))
    return GOOD if is_good else text


def _code(flag: str) -> int | None:
    if found := _CODE_AT_END.search(flag):
        flag = found[1]
    with contextlib.suppress(ValueError):
        return int(flag, 16) if flag.startswith("0x") else int(flag.removesuffix(".0"))
    return None


def _is_good_code(code: int) -> bool:
    """OPC DA sets the top two bits of a byte for good. OPC UA clears the top two of 32, and has its sub-code next."""
    return code == 0 or 0xC0 <= code <= 0xDF or 0x1_0000 <= code < 0x4000_0000
