"""Claims on an underlying."""

__all__: list[str] = []
