"""Caches every other kernel: ``python compile_kernels.py 0``, and at the same time ``python compile_kernels.py 1``."""

import sys

from jointva.kernels.building import all_kernels

if __name__ == "__main__":
    variants = [(kernel, variant) for kernel in all_kernels() for variant in range(len(kernel.signatures))]
    for kernel, variant in variants[int(sys.argv[1]) :: 2]:
        kernel.find_or_compile(variant)
