"""Where work runs: threads, processes and Dask, and the progress that it reports."""
