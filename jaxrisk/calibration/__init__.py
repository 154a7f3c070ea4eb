"""Fitting models and distortions to quotes and histories."""

__all__: list[str] = []
