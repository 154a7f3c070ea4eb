"""The jaxrisk command."""

__all__: list[str] = []
