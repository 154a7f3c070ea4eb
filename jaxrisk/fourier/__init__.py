"""Probabilities from a cumulant generating function, and cosine expansions."""
