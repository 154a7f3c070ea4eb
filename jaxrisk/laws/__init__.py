"""Probability laws and functions of them."""

__all__: list[str] = []
