"""How a solution moves with its data: gradients through it, and covariances."""
