"""What surrounds a solve: checking the request, chunks, memory, progress and Dask."""
