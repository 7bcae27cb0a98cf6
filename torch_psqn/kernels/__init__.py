"""Native kernels, and the choice between them and torch."""
