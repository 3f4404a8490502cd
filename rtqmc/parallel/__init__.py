"""Running one job on many arguments: in this process, in a pool, on any executor, or on Dask."""
