"""A primal-dual interior-point method. It knows nothing of graphs or closures."""
