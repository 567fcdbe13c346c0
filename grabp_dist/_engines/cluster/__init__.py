"""The engine for a Dask cluster.

The client holds a channel to the driver, which runs in a thread on the scheduler and holds one to
each worker. A solve's state on a machine lives exactly as long as the channel to it, so whichever
process dies, nothing is left behind.
"""
