"""From specifications and tables to the checked arrays that the kernels read."""
