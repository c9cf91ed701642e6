"""Clusters that have no worker for a while."""

import os
import signal
from itertools import count

import pytest
from cluster.test_cluster import assert_same

import jointva as jv
from jointva.report.progress import Progress

distributed = pytest.importorskip("distributed")
dd = pytest.importorskip("dask.dataframe")

LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
PBC2 = jv.datasets.load_pbc2()


def model_of(tables):
    data = PBC2 if tables == "pandas" else dd.from_pandas(PBC2, npartitions=2)
    return jv.JointModel("albumin ~ year + (year | id)", "Surv(years, status2) ~ age", data, time="year")


@pytest.fixture(scope="module")
def local():
    return model_of("pandas").fit()


@pytest.fixture
def client_without_workers():
    with (
        distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_the_only_worker_is_killed_and_restarted(local, monkeypatch):
    with (
        distributed.LocalCluster(n_workers=1, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        (first_process,) = client.run(os.getpid).values()
        steps = count()

        def on_step(self, value, gain):
            if next(steps) == 2:
                os.kill(first_process, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

        monkeypatch.setattr(Progress, "on_step", on_step)
        assert_same(model_of("pandas").fit(client=client), local)
        assert first_process not in client.run(os.getpid).values()


@pytest.mark.parametrize("tables", ["pandas", "dask"])
def test_an_adaptive_cluster_at_zero_workers(client_without_workers, local, tables):
    client_without_workers.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=20)
    assert_same(model_of(tables).fit(client=client_without_workers), local)


def test_the_memory_of_an_adaptive_cluster_at_zero_workers(client_without_workers):
    from jointva.cluster.shards import memory_of

    client_without_workers.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=20)
    assert 0 < memory_of(client_without_workers) <= distributed.system.MEMORY_LIMIT


def test_a_worker_that_is_lost_while_it_is_sent_its_subjects(client_without_workers, local, monkeypatch):
    client = client_without_workers
    client.cluster.scale(1)
    scatter = client.scatter
    attempts = count()

    def fail_once(*arguments, **options):
        if next(attempts) == 0:
            raise distributed.comm.CommClosedError("Stream is closed")
        return scatter(*arguments, **options)

    monkeypatch.setattr(client, "scatter", fail_once)
    assert_same(model_of("pandas").fit(client=client), local)


def test_a_cluster_that_plans_no_workers_is_refused(client_without_workers):
    with pytest.raises(jv.JointVAError, match=r"has no workers\. Start some"):
        model_of("pandas").fit(client=client_without_workers)


def test_the_wait_for_a_worker_ends(client_without_workers, monkeypatch):
    """A client that has only the scheduler's address cannot tell whether a worker will come."""
    monkeypatch.setattr("jointva.cluster.workers.SECONDS_TO_WAIT", 0.2)
    with (
        distributed.Client(client_without_workers.scheduler.address, set_as_default=False) as client,
        pytest.raises(jv.JointVAError, match=r"none came within 0\.2 seconds"),
    ):
        model_of("pandas").fit(client=client)
