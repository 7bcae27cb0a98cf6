"""A PyTorch optimizer for losses that are sums of many small terms."""
