"""Constraints, and losses with kinks: a smooth program, and an interior-point method for it."""
