"""Price processes that yield laws."""

__all__: list[str] = []
