"""Values and derivatives of the elements, by batched autograd or by the native kernels."""
