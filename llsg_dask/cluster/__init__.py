"""Private: local, existing and queued Dask clusters, and the dashboard page."""
