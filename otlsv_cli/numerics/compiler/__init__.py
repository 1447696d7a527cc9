"""The compiler's side of the kernels. Internal."""
