"""Random streams and the laws on the unit ball."""

__all__: list[str] = []
