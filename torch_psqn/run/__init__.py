"""Budgets, history and checkpoints round the solver, and the wiring of its parts."""
