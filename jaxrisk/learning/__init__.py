"""Risk-aware losses for machine learning."""

__all__: list[str] = []
