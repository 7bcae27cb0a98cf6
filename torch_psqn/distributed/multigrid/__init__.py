"""The smoothed aggregation of `linear.multigrid`, with each level spread over the ranks."""
