"""A real cluster on loopback gives the local result, also when it loses a worker."""

import os
import signal
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster

from tests.runs.shared import B, assert_same_run, store
from tests.runs.stores.test_store import wait_for_progress
from tests.runs.test_batch import batch


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def kill_a_busy_worker(client, pids, killed, ready):
    ready()
    while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
        threading.Event().wait(0.02)
    os.kill(pids[busy[0]], signal.SIGKILL)
    killed.append(busy[0])


def with_a_death(client, function, ready=lambda: None):
    client.wait_for_workers(2)
    killed = []
    thread = threading.Thread(
        target=kill_a_busy_worker, args=(client, client.run(os.getpid), killed, ready), daemon=True
    )
    thread.start()
    result = function()
    assert killed
    return result


@pytest.mark.slow
def test_a_stored_run(client, tmp_path):
    remote = with_a_death(
        client,
        lambda: store(tmp_path / "a", 5000, executor=client),
        lambda: wait_for_progress(tmp_path / "a"),
    )
    assert_same_run(remote, store(tmp_path / "b", 5000))


@pytest.mark.slow
def test_a_batch(client):
    data = {"data": B * np.linspace(1, 3, 40)[:, None]}
    assert_same_run(
        with_a_death(client, lambda: batch(data, 300, executor=client)), batch(data, 300)
    )
