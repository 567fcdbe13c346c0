"""Run tasks on the cluster if there is one, and else on threads."""

import uuid
from typing import Any

import dask.threaded
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph

from grabp_dist._inputs.dask.graphs import Graph, Key, cull


def client_for(client: Any, futures: dict[Key, Any]) -> Any:
    """The client that was given, else the one that holds the futures, else the active one."""
    client = client or next((future.client for future in futures.values()), None)
    if client is None:
        # With a client active, Dask's scheduler function is that client's `get`.
        owner = getattr(get_scheduler(), "__self__", None)
        client = owner if hasattr(owner, "scheduler_info") else None
    return client


def compute(graph: Graph, keys: list[Key], client: Any) -> Any:
    if not keys:
        return []
    if client is None:
        return dask.threaded.get(cull(graph, keys), keys)
    return client.get(_as_layer(graph, keys), keys)


def submit(graph: Graph, keys: list[Key], client: Any) -> Any:
    """A future for each key."""
    return client.get(_as_layer(graph, keys), keys, sync=False)


def _as_layer(graph: Graph, keys: list[Key]) -> HighLevelGraph:
    # A client would hash a plain dict, data and all, and an open h5py data set cannot be hashed.
    return HighLevelGraph.from_collections(f"grabp-{uuid.uuid4().hex}", cull(graph, keys))
