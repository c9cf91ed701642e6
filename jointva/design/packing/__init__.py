"""Lays out the rows of a shard as the kernels read them, eight subjects side by side."""
