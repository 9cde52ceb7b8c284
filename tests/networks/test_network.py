"""A network evaluates, differentiates, converts and stores itself faithfully."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array

from wossurrogate import ReluNetwork
from wossurrogate.networks import Cube, PiecewiseCubic, SimplexTree

RNG = np.random.default_rng(0)
SIZES = (3, 9, 6, 2)
WEIGHTS = [
    RNG.normal(size=shape) * (RNG.random(shape) < 0.7)
    for shape in zip(SIZES[1:], SIZES, strict=False)
]
BIASES = [RNG.normal(size=size) for size in SIZES[1:]]
DENSE = ReluNetwork(WEIGHTS, BIASES)
SPARSE = ReluNetwork([csr_array(WEIGHTS[0]), WEIGHTS[1], csr_array(WEIGHTS[2])], BIASES)
X = RNG.normal(size=(20_000, 3))  # Several blocks, the last of them partial.

either = pytest.mark.parametrize("network", [DENSE, SPARSE], ids=["dense", "sparse"])


def by_definition(X):
    for weight, bias in zip(WEIGHTS[:-1], BIASES, strict=False):
        X = np.maximum(X @ weight.T + bias, 0)
    return X @ WEIGHTS[-1].T + BIASES[-1]


def rewritten(path, **changes):
    """The file with these entries replaced, or removed for None."""
    with np.load(path) as archive:
        entries = dict(archive) | changes
    np.savez(path, **{name: value for name, value in entries.items() if value is not None})
    return path


@pytest.fixture
def saved(tmp_path):
    SPARSE.save(tmp_path / "network.npz")
    return tmp_path / "network.npz"


@either
def test_values_and_gradients_follow_the_definition(network):
    np.testing.assert_allclose(network(X), by_definition(X), atol=1e-12)
    slopes = [(by_definition(X + h) - by_definition(X - h)) / 2e-8 for h in 1e-8 * np.eye(3)]
    np.testing.assert_allclose(network.gradient(X), np.stack(slopes, axis=2), atol=1e-5)


def test_one_output_drops_its_axis_and_a_kink_has_the_mean_slope():
    identity = ReluNetwork([[[1], [-1]], [[1, -1]]], [[0, 0], [0]])
    assert identity([[-2], [0], [3]]).tolist() == [-2, 0, 3]
    assert identity.gradient([[-2], [0], [3]]).tolist() == [[1], [1], [1]]
    assert identity(np.empty((0, 1))).shape == (0,)


@either
def test_sizes_are_the_papers(network):
    assert (network.depth, network.width, network.n_parameters) == (3, 9, 36 + 60 + 14)
    assert network.n_nonzero == sum(map(np.count_nonzero, WEIGHTS + BIASES)) < 110


@pytest.mark.parametrize("method", ["__call__", "gradient"])
def test_memory_does_not_grow_with_width_times_rows(method):
    wide = ReluNetwork([np.ones((500, 1)), np.ones((1, 500))], [np.zeros(500), [0]])
    points = np.ones((20_000, 1))
    tracemalloc.start()
    getattr(wide, method)(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * points.nbytes / 20


def test_later_changes_to_the_given_arrays_do_not_reach_it():
    weight = np.ones((1, 1))
    network = ReluNetwork([weight], [[0]])
    weight[:] = 5
    assert network([[2]]) == 2


@either
@pytest.mark.filterwarnings("error")
def test_to_torch_is_the_same_function_and_draws_no_random_numbers(network):
    import torch

    state = torch.get_rng_state()
    module, inputs = network.to_torch(), torch.tensor(X[:50], requires_grad=True)
    assert torch.equal(state, torch.get_rng_state())
    assert module[0].weight.is_sparse == (network is SPARSE)
    outputs = module(inputs)
    outputs[:, 1].sum().backward()
    np.testing.assert_allclose(outputs.detach(), network(X[:50]), atol=1e-12)
    np.testing.assert_allclose(inputs.grad, network.gradient(X[:50])[:, 1], atol=1e-12)


@either
@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
def test_a_torch_module_can_be_copied_and_scripted(network, tmp_path):
    import torch

    module = network.to_torch()
    copied = copy.deepcopy(module)
    module[0].weight.detach().zero_()
    torch.jit.script(copied).save(tmp_path / "network.pt")
    for other in (copied, torch.jit.load(tmp_path / "network.pt")):
        outputs = other(torch.tensor(X[:50])).detach()
        np.testing.assert_allclose(outputs, network(X[:50]), atol=1e-12)


def test_onnxruntime_gives_the_same_values(tmp_path):
    import onnx
    import onnxruntime

    # Rows with none to a dozen entries, and a layer with none at all.
    ragged = RNG.normal(size=(40, 60)) * (RNG.random((40, 60)) < np.linspace(0, 0.2, 40)[:, None])
    thin = ReluNetwork([RNG.normal(size=(60, 3)), csr_array(ragged)], [np.ones(60), np.ones(40)])
    empty = ReluNetwork([csr_array((1, 3))], [[2]])
    cubics = RNG.normal(size=(27, 1, 20))
    tree = PiecewiseCubic.blending(Cube(np.full(3, -2.0), 4.0), SimplexTree(3), cubics).network()
    for network in (DENSE, SPARSE, thin, empty, tree):
        network.to_onnx(tmp_path / "network.onnx")
        onnx.checker.check_model(tmp_path / "network.onnx", full_check=True)
        runtime = ["CPUExecutionProvider"]
        session = onnxruntime.InferenceSession(tmp_path / "network.onnx", providers=runtime)
        (outputs,) = session.run(["u"], {"X": X[:50]})
        np.testing.assert_allclose(outputs, network(X[:50]).reshape(50, -1), atol=1e-12)


@either
def test_files_and_pickles_keep_every_bit(network, tmp_path):
    network.save(tmp_path / "no suffix")
    assert [path.name for path in tmp_path.iterdir()] == ["no suffix"]
    for other in (ReluNetwork.load(tmp_path / "no suffix"), pickle.loads(pickle.dumps(network))):
        np.testing.assert_array_equal(other(X), network(X))
        assert list(map(type, other.weights)) == list(map(type, network.weights))


def test_a_newer_file_asks_for_an_upgrade(saved):
    with pytest.raises(ValueError, match=r"version 2, which is newer.*Upgrade"):
        ReluNetwork.load(rewritten(saved, version=2))


@pytest.mark.parametrize(
    "changes",
    [
        {"format": None},
        {"version": "one"},
        {"bias_1": None},
        {"bias_1": np.zeros(5)},
        {"layer_sizes": SIZES[:-1]},
        {"weight_1": np.full((6, 9), np.nan)},
        {"weight_1": np.ones((6, 9), object)},
        {"indices_0": SPARSE.weights[0].indices + 3},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_wrong_entries_are_refused(saved, changes):
    with pytest.raises(ValueError, match=r"network\.npz is damaged"):
        ReluNetwork.load(rewritten(saved, **changes))


def test_changed_bytes_never_give_another_network(saved):
    content, n_refused = saved.read_bytes(), 0
    for at in range(0, len(content), 23):
        flipped = content[:at] + bytes([content[at] ^ 0x5A]) + content[at + 1 :]
        for damaged in (content[:at], flipped):
            saved.write_bytes(damaged)
            try:
                np.testing.assert_array_equal(ReluNetwork.load(saved)(X[:9]), SPARSE(X[:9]))
            except ValueError as error:
                n_refused += 1
                assert "is damaged" in str(error)  # noqa: PT017
    assert n_refused > len(content) // 23


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DENSE([1, 2, 3]), r"shape \(n, 3\).*got shape \(3,\)"),
        (lambda: DENSE.gradient([[1, 2]]), r"shape \(n, 3\).*got shape \(1, 2\)"),
        (lambda: DENSE([[1, np.nan, 3]]), r"NaN at index \[0, 1\]"),
        (lambda: ReluNetwork([], []), "at least one layer"),
        (lambda: ReluNetwork(WEIGHTS, BIASES[1:]), "3 weights and 2 biases"),
        (lambda: ReluNetwork([w.T for w in WEIGHTS], BIASES), r"biases\[0\] must have shape"),
        (lambda: ReluNetwork(WEIGHTS[::2], BIASES[::2]), r"weights\[1\] must have 9 columns"),
        (lambda: ReluNetwork([[1, 2]], [[0]]), "must be a matrix"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
