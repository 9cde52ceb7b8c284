"""Walks on a real cluster of worker processes, on the loopback address."""

import os

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from distributed.protocol import dumps
from surfaces import box, subdivided

from wossurrogate import EllipticProblem, Robin, WoSEstimator, make_dataset
from wossurrogate.domains import Box, Mesh

CUBE = Mesh(*subdivided(*subdivided(*subdivided(*box()))))
X = CUBE.sample(64, random_state=0)


@pytest.fixture(scope="module")
def cluster_client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def client(cluster_client):
    """One test ends a worker. Until it is back, `n_jobs=-1` means 1, and joblib stays at home."""
    cluster_client.wait_for_workers(2)
    return cluster_client


def witnessed(folder, dies=False):
    """A field that notes each worker that calls it, and can end one in the middle of a task."""
    home = os.getpid()

    def boundary(X):
        if os.getpid() != home:
            (folder / f"worker-{os.getpid()}").touch()
            if dies and len(list(folder.glob("worker-*"))) == 2 and not (folder / "died").exists():
                (folder / "died").touch()
                os._exit(1)
        return np.sin(5 * X[:, 0]) * X[:, 1]

    return boundary


def size_of(message):
    """The bytes of a message that submits tasks; 0 for any other."""
    return sum(map(len, dumps(message))) if message["op"] == "update-graph" else 0


def test_a_cluster_takes_the_same_walks_and_survives_the_death_of_a_worker(client, tmp_path):
    problem = EllipticProblem(CUBE, boundary=witnessed(tmp_path, dies=True), drift=[1, 0, 2])
    estimator = WoSEstimator(n_walks=2**14, variance_reduction=False, n_jobs=-1, random_state=0)
    expected = estimator.fit(problem).predict(X, return_std=True)
    with joblib.parallel_config(backend="dask"):
        # Processes that compile the jump with drift at the same time may round it differently.
        np.testing.assert_allclose(estimator.predict(X, return_std=True), expected, 0, 1e-13)
    assert (tmp_path / "died").exists()


def test_the_grid_gives_the_same_bits_on_a_cluster(client, tmp_path):
    square = Box([0, 0], [1, 1])
    problem = EllipticProblem(square, source=witnessed(tmp_path), boundary=Robin(0.01))
    model = WoSEstimator(tol=0.01, n_jobs=-1, random_state=0).fit(problem)
    assert model.method_ == "grid with short walks"
    points = square.sample(20_000, 0)
    expected = model.predict(points, return_std=True)
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(model.predict(points, return_std=True), expected)
    assert list(tmp_path.glob("worker-*"))


def test_labels_come_from_the_cluster_and_the_mesh_is_sent_once(client, tmp_path, monkeypatch):
    problem = EllipticProblem(CUBE, boundary=witnessed(tmp_path))
    estimator = WoSEstimator(problem, n_walks=2**13, n_jobs=-1, random_state=0)
    expected = make_dataset(estimator, 128, random_state=0)

    sizes, send = [], client._send_to_scheduler
    monkeypatch.setattr(
        client,
        "_send_to_scheduler",
        lambda message: (sizes.append(size_of(message)), send(message)),
    )
    with joblib.parallel_config(backend="dask"):
        _, labels = make_dataset(estimator, 128, random_state=0)
    np.testing.assert_array_equal(labels, expected[1])
    assert list(tmp_path.glob("worker-*"))
    tasks, mesh_bytes = [size for size in sizes if size], CUBE.vertices.nbytes + CUBE.faces.nbytes
    assert len(tasks) > 8
    assert sum(size > mesh_bytes for size in tasks) == 1


def test_walls_totals_and_variable_coefficients_on_a_cluster(client, tmp_path):
    walls = {"x0_min": "y", "default": Robin(2, ambient="x")}
    problem = EllipticProblem.convection_diffusion(
        Box([0, 0], [1, 1]), diffusivity="1 + x", source=1, boundary=walls
    )
    model = WoSEstimator(n_walks=64, random_state=0).fit(problem).set_params(n_walks=2048)

    def answers():
        values = model.predict([[0.5, 0.5], [1, 0.2]], return_std=True)
        return np.hstack([*values, model.flux("x0_min", True), model.mean(return_std=True)])

    expected = answers()
    model.set_params(n_jobs=-1)
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        np.testing.assert_allclose(answers(), expected, 0, 1e-13)
    assert stream.data
