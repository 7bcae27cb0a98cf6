"""Native kernels, and the choice between them and torch."""

from .forking import guard_forks

guard_forks()
