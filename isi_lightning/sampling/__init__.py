"""Adaptive sampling: engines, the choice of starts, and the rate from weighted runs."""
