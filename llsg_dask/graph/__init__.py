"""Private: the Dask graph of one reduction, whole or limited to a ring."""
