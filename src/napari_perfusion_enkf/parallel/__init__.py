"""Threads, dask tasks, and a cache that threads share."""
