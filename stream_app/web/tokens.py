"""The read and write tokens, as the service and its clients both hold them."""

import re
from dataclasses import dataclass, field
from typing import Self

from stream_app.config.access import AccessSettings
from stream_app.errors import SettingsError

SHORTEST_TOKEN = 16

_USABLE = re.compile(rf"[!-~]{{{SHORTEST_TOKEN},4096}}")


@dataclass(frozen=True)
class Tokens:
    """Neither stands in for the other."""

    read: str | None = field(default=None, repr=False)
    write: str | None = field(default=None, repr=False)

    @classmethod
    def of(cls, access: AccessSettings) -> Self:
        """Fetch and check the tokens that are set."""
        read, write = access.secret("read_token"), access.secret("write_token")
        for right, token in (("read", read), ("write", write)):
            if token and not _USABLE.fullmatch(token):
                raise SettingsError(
                    f"the {right} token must be {SHORTEST_TOKEN} or more ASCII characters without spaces; "
                    "make one with `openssl rand -hex 24`"
                )
        if read and read == write:
            raise SettingsError("the read and write tokens are the same; make another with `openssl rand -hex 24`")
        return cls(read, write)


NO_TOKENS = Tokens()
