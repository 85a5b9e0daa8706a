"""The networks' forward passes as kernels. Tests tie each to its torch form."""
