"""Turns the kernels' source into machine code, and finds that code again. None of this is statistics.

A kernel takes one road, whether it is built with the wheel or compiled at first use:

1. numba translates it and its routines into LLVM's language, without optimising any (translation.py).
2. Two small functions are added, through which Python calls it (interface.py).
3. LLVM optimises the whole once, and emits an object file for a processor (emission.py, processors.py).
4. The file is stored under a digest of all the source that it came from (cache.py, sources.py).
5. It is loaded into the process (loading.py).

The file refers only to the C library and to Python's stable interface. So it needs no C compiler or linker, and a file
that one version of Python and numba has built serves all others.
"""
