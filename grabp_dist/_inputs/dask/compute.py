"""Run tasks on the cluster if there is one, and else on threads."""

import uuid
from typing import Any

import dask.threaded
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from grabp_dist._inputs.dask.annotated_graphs import for_scheduler, is_restricted, with_retries
from grabp_dist._inputs.dask.annotations import Annotations
from grabp_dist._inputs.dask.graphs import Graph, Key, cull


def client_for(client: Any, futures: dict[Key, Any]) -> Any:
    """The client that was given, else the one that holds the futures, else the active one."""
    client = client or next((future.client for future in futures.values()), None)
    if client is None:
        # With a client active, Dask's scheduler function is that client's `get`.
        owner = getattr(get_scheduler(), "__self__", None)
        client = owner if hasattr(owner, "scheduler_info") else None
    return client


def compute(
    graph: Graph, keys: list[Key], annotations: Annotations, client: Any, prefer_here: bool = False
) -> Any:
    """`prefer_here` keeps data in this process, unless a task is tied to workers."""
    if not keys:
        return []
    graph = cull(graph, keys)
    if client is None or (prefer_here and not is_restricted(graph, annotations)):
        return dask.threaded.get(with_retries(graph, annotations), keys)
    return client.get(_as_layer(graph, annotations), keys)


def submit(graph: Graph, keys: list[Key], annotations: Annotations, client: Any) -> Any:
    """A future for each key."""
    return client.get(_as_layer(cull(graph, keys), annotations), keys, sync=False)


def _as_layer(graph: Graph, annotations: Annotations) -> HighLevelGraph:
    # A client would hash a plain dict, data and all, and an open h5py data set cannot be hashed.
    name, layer = f"grabp-{uuid.uuid4().hex}", MaterializedLayer(graph)
    layer.annotations = for_scheduler(graph, annotations)
    return HighLevelGraph({name: layer}, {name: set()})
