"""Private: the Dask graph of one reduction, and the engine that runs graphs."""
