"""A grid of cases, on one machine or on a Dask cluster."""
