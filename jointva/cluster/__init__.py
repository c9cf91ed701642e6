"""Fits on a dask.distributed cluster. Only this folder imports Dask."""
