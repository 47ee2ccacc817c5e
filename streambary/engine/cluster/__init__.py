"""A run on dask.distributed, through its public interfaces alone.

The driver's side is `driver`, with its `roster` of workers. Each worker has a `keeper` for the run's blocks,
and runs the `tasks`. `parcels` carry arguments and results between the two sides.
"""
