"""Rows in Dask collections. Only sums over them reach this process."""
