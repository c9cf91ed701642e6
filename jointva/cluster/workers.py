"""The workers that a cluster has. It may have none for a while, if one is restarting or the cluster is adaptive."""

from typing import Any

from distributed import Client
from distributed import TimeoutError as DaskTimeoutError

from ..errors import FormulaError, JointVAError

SECONDS_TO_WAIT = 300.0  # for a first worker, which may have to pass a batch queue
_REMEDY = "Start some, or call client.wait_for_workers(n)."


def _may_gain_workers(client: Client) -> bool:
    """Whether waiting can help: not if the cluster is managed here, is not adaptive and has asked for no worker."""
    cluster = client.cluster
    return cluster is None or bool(cluster.plan) or getattr(cluster, "_adaptive", None) is not None


def _wait_for_a_worker(client: Client) -> dict[str, int]:
    """Waits on a trivial task, since an adaptive cluster starts a worker only when a task is waiting."""
    if not _may_gain_workers(client):
        raise JointVAError(f"The Dask cluster has no workers. {_REMEDY}")
    task = client.submit(int, pure=False)
    try:
        task.result(timeout=SECONDS_TO_WAIT)
        return client.nthreads()
    except DaskTimeoutError:
        raise JointVAError(
            f"The Dask cluster has no workers, and none came within {SECONDS_TO_WAIT:g} seconds. {_REMEDY}"
        ) from None
    finally:
        task.release()


def workers_of(client: Any) -> dict[str, int]:
    """The workers' numbers of threads, by address. If there is no worker, this waits for one."""
    if not isinstance(client, Client):
        raise FormulaError(f"client= takes a dask.distributed.Client, not {type(client).__name__}.")
    if client.status != "running" or client.asynchronous:
        raise JointVAError("The Dask client must be open, and not asynchronous.")
    workers = client.nthreads()
    while not workers:
        workers = _wait_for_a_worker(client)
    return dict(sorted(workers.items()))
