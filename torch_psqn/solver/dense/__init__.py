"""A trust region for each of many small independent parts of a loss, or for one small loss."""
