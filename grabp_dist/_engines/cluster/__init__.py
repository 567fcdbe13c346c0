"""The engine for a Dask cluster.

The client holds a line to the driver, which runs in a thread on the scheduler and holds a line to
each worker. A solve's state on a machine lives exactly as long as the line to it, so whichever
party vanishes, nothing is left behind.
"""
