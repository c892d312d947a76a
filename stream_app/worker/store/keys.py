"""The names of the meters' keys in Redis. docs/architecture.md says what each holds."""


class Keys:
    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self.index = f"{prefix}:meters"

    def meter(self, meter: str) -> str:
        return f"{self._prefix}:meter:{meter}"

    def due(self, partition: int) -> str:
        return f"{self._prefix}:due:{partition}"

    def alerts(self, meter: str | None = None) -> str:
        """A meter's recent alerts, or else the fleet's."""
        return f"{self._prefix}:alerts" if meter is None else f"{self._prefix}:alerts:{meter}"
