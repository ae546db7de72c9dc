"""Ranks: who holds which element, and what they exchange."""
