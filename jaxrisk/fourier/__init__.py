"""Probabilities from a characteristic function."""

__all__: list[str] = []
