"""Helpers that several tests and accuracy checks share."""
