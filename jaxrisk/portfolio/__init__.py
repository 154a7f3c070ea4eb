"""Portfolio choice and hedging under a distortion."""

__all__: list[str] = []
