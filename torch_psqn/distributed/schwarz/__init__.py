"""Two-level Schwarz: a factor of each rank's own part, and a coarse space that joins them."""
