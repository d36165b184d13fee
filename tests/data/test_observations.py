"""Observations: what goes in comes out, and bad input is named."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcp import Observations

NAN, INF = math.nan, math.inf
PAIRS = [[0, 1], [2, 0]]


def listed(data):
    return list(zip(map(tuple, data.indices.tolist()), data.values.tolist()))


def counted(shape=(5, 4, 3)):
    values = np.arange(math.prod(shape)).reshape(shape)
    return Observations.from_dense(values, weights=values + 1)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(1, 4), min_size=2, max_size=5),
    st.sampled_from([NAN, INF, 0, 1e30]),
    st.integers(0, 99),
)
def test_every_way_to_mark_a_gap_gives_the_same_entries(shape, filler, seed):
    random = np.random.default_rng(seed)
    x, known = random.integers(3, size=shape).astype(float), random.random(shape) < 0.5
    known.flat[0] = True
    gapped, filled = np.where(known, x, NAN), np.where(known, x, filler)
    for data in [
        Observations(np.argwhere(known), x[known], shape),
        Observations.from_dense(gapped),
        Observations.from_dense(gapped.tolist()),
        Observations.from_dense(filled, known),
        Observations.from_dense(torch.from_numpy(filled), known.astype(np.float32)),
        Observations.from_dense(np.ma.masked_array(filled, ~known)),
    ]:
        assert (data.shape, len(data), data.weights) == (tuple(shape), known.sum(), None)
        np.testing.assert_array_equal(data.to_dense(), gapped)


@pytest.mark.parametrize(
    ("given", "held"),
    [
        *[(kind, torch.float64) for kind in ("u1", "i2", "u8", "?", "f8", ">f8", np.longdouble)],
        *[(kind, torch.float32) for kind in ("f2", "f4")],
    ],
)
def test_values_lose_nothing(given, held):
    x = np.array([[0, 1], [255, 3]]).astype(given)
    data = Observations.from_dense(x)
    assert data.values.dtype == held and data.values.tolist() == x.ravel().tolist()


def test_reversed_and_read_only_arrays():
    indices, values = np.array(PAIRS, np.uint16)[::-1], np.broadcast_to(1.5, 2)
    data = Observations(indices, values, np.array([3, 2]))
    assert listed(data) == [((2, 0), 1.5), ((0, 1), 1.5)] and data.indices.dtype == torch.int64


def test_values_are_detached():
    assert not Observations.from_dense(torch.ones(2, 2, requires_grad=True)).values.requires_grad


def test_dense_weights_are_broadcast_and_ignored_in_gaps():
    data = Observations.from_dense([[1, NAN, 2], [3, NAN, NAN]], weights=[0.5, NAN, 2])
    assert data.weights.tolist() == [0.5, 2, 0.5]


@pytest.mark.filterwarnings("ignore:Sparse .* (beta state|implicitly disabled)")
@pytest.mark.parametrize("kind", ["coo_array", "csr_array", "csc_matrix", "torch coo", "torch csr"])
def test_stored_zeros_are_data(kind):
    stored = scipy.sparse.coo_array(([0.0, 2.0], np.transpose(PAIRS)), shape=(3, 2))
    if kind.startswith("torch"):
        sparse = torch.sparse_coo_tensor(np.transpose(PAIRS), [0.0, 2.0], (3, 2), check_invariants=True)
        sparse = sparse.to_sparse_csr() if kind == "torch csr" else sparse
    else:
        sparse = getattr(scipy.sparse, kind)(stored)
    assert sorted(listed(Observations.from_sparse(sparse))) == [((0, 1), 0), ((2, 0), 2)]


@pytest.mark.filterwarnings("ignore:Sparse .* implicitly disabled")
def test_duplicates_in_a_sparse_array_are_not_added_up_in_silence():
    for sparse in (
        torch.sparse_coo_tensor([[0, 0], [1, 1]], [1.0, 3.0], (2, 2), check_invariants=True),
        scipy.sparse.coo_array(([1.0, 3.0], ([0, 0], [1, 1])), shape=(2, 2)),
    ):
        with pytest.raises(ValueError, match="duplicate"):
            Observations.from_sparse(sparse)
        assert listed(Observations.from_sparse(sparse, duplicates="mean")) == [((0, 1), 2)]


@pytest.mark.parametrize(
    ("rule", "plain", "weighted", "weights"),
    [
        ("mean", [3, 7], [4, 7], [4, 2]),
        ("sum", [6, 7], [6, 7], [2, 2]),
        ("last", [5, 7], [5, 7], [3, 2]),
        ("keep", [1, 7, 5], [1, 7, 5], [1, 2, 3]),
    ],
)
def test_duplicates(rule, plain, weighted, weights):
    indices, values = torch.tensor([[2, 0], [0, 1], [2, 0]]), torch.tensor([1.0, 7.0, 5.0])
    assert Observations(indices, values, (3, 2), duplicates=rule).values.tolist() == plain
    data = Observations(indices, values, (3, 2), [1, 2, 3], rule)
    assert (data.values.tolist(), data.weights.tolist()) == (weighted, weights)
    assert data.indices.tolist() == indices[: len(plain)].tolist() and data.values.dtype == torch.float32
    assert values.tolist() == [1, 7, 5]


def test_duplicates_in_a_tensor_of_more_than_two_to_the_64_cells():
    shape, cells = (2**30,) * 4, [[16, 0, 0, 0], [0, 0, 0, 0], [32, 0, 0, 0]]  # equal modulo 2^64
    assert len(Observations(cells, [1, 2, 3], shape)) == 3
    with pytest.raises(ValueError, match="entries 0 and 3 have duplicate coordinates"):
        Observations([*cells, cells[0]], [1, 2, 3, 4], shape)


def test_split_is_a_seeded_partition():
    data, state = counted(), torch.get_rng_state()
    train, test = data.split(0.2, seed=3)
    assert (len(train), len(test), train.shape) == (48, 12, data.shape)
    assert sorted(listed(train) + listed(test)) == listed(data)
    assert torch.equal(test.weights, test.values + 1) and torch.equal(torch.get_rng_state(), state)
    assert listed(data.split(0.2, seed=3)[1]) == listed(test) != listed(data.split(0.2, seed=4)[1])
    assert [len(data.split(fraction)[1]) for fraction in (1e-9, 1 - 1e-9)] == [1, 59]


def test_split_by_fibers():
    held = ~counted().split(0.2, fibers=1)[1].to_dense().isnan()
    assert torch.equal(held.any(1), held.all(1)) and held.all(1).sum() == 3


@pytest.mark.parametrize(
    "entries", [slice(2, 9, 3), [5, -1, 5], [], np.arange(60) % 7 == 0, np.uint8([1, 0]), 4]
)
def test_choosing_entries(entries):
    part = counted()[entries]
    assert part.values.tolist() == np.arange(60)[entries].reshape(-1).tolist()
    assert torch.equal(part.weights, part.values + 1) and part.indices.shape == (len(part), 3)


def test_to_and_pickling():
    data = counted()
    single = pickle.loads(pickle.dumps(data.to(torch.float32)))
    assert single.values.dtype == single.weights.dtype == torch.float32 and data.values.dtype == torch.float64
    assert listed(single) == listed(data)
    assert data.to("meta", torch.float32).indices.is_meta


def test_the_default_device_is_never_used():
    with torch.device("meta"):
        merged = Observations([*PAIRS, PAIRS[0]], [1, 2, 3], (3, 2), [1, 1, 1], "mean")
        train = counted().split(0.5, fibers=0)[0][[0, 1]].to_dense()
    assert listed(merged) == [((0, 1), 2), ((2, 0), 2)] and train.isfinite().sum() == 2


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"indices": [[0, 1], [3, 0]]}, ValueError, r"indices\[1\] has index 3, out of range for mode 0"),
        ({"indices": [[0, -1], [2, 0]]}, IndexError, "never negative"),
        ({"indices": np.array([[0, 2**63], [2, 0]], np.uint64)}, IndexError, "out of range"),
        ({"indices": [[0.0, 1.0], [2.0, 0.0]]}, TypeError, "must be integers"),
        ({"indices": [["a", "b"], ["c", "d"]]}, TypeError, "from_frame"),
        ({"indices": [[0, 1], [2]]}, ValueError, "rectangular"),
        ({"indices": [[0, 1, 0], [1, 0, 0]]}, ValueError, "transpose"),
        ({"indices": [0, 1]}, ValueError, r"shape \(entries, modes\)"),
        (
            {"indices": [[0, 1], [0, 1]]},
            ValueError,
            r'duplicate coordinates \(0, 1\); pass duplicates="mean"',
        ),
        ({"indices": [], "values": []}, ValueError, "no known entries"),
        ({"values": [1.0]}, ValueError, "values must have length 2"),
        ({"values": [[1.0], [2.0]]}, ValueError, "values must have length 2"),
        ({"values": [1.0, NAN]}, ValueError, r"NaN at \(2, 0\)"),
        ({"values": [-INF, 1.0]}, ValueError, r"infinite at \(0, 1\)"),
        ({"values": [1j, 2]}, TypeError, "must be real"),
        ({"values": np.ma.masked_array([1, 2], [0, 1])}, ValueError, "masked elements"),
        ({"weights": [1.0]}, ValueError, "weights must have length 2"),
        ({"weights": [1, -1]}, ValueError, "must not be negative"),
        ({"weights": [1, NAN]}, ValueError, "weights has NaN"),
        ({"weights": [0, 0]}, ValueError, "all weights are zero"),
        ({"shape": (3,)}, ValueError, "between 2 and"),
        ({"shape": (3, 2.0)}, TypeError, "must be an integer"),
        ({"duplicates": "first"}, ValueError, "duplicates must be one of"),
    ],
)
def test_bad_coordinates(changes, error, message):
    with pytest.raises(error, match=message):
        Observations(**{"indices": PAIRS, "values": [1.0, 2.0], "shape": (3, 2), **changes})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Observations.from_dense([[NAN, NAN]]), ValueError, "no known entries"),
        (lambda: Observations.from_dense([[1, INF]]), ValueError, r"infinite at \(0, 1\)"),
        (lambda: Observations.from_dense([1, 2]), ValueError, "between 2 and"),
        (lambda: Observations.from_dense([[1, 2]], [True, True]), ValueError, "mask must have the shape"),
        (lambda: Observations.from_dense([[1, 2]], [[0.5, 1]]), ValueError, "as weights="),
        (
            lambda: Observations.from_dense([[1, 2]], weights=[1, 2, 3]),
            ValueError,
            "weights must have the shape",
        ),
        (lambda: Observations.from_dense(scipy.sparse.eye_array(2)), TypeError, "use from_sparse"),
        (lambda: Observations.from_sparse(torch.eye(2)), TypeError, "use from_dense"),
        (lambda: Observations.from_sparse(torch.eye(2).to_sparse(1)), ValueError, "hybrid"),
        (lambda: Observations(PAIRS, [1, 2], (10**7, 10**7)).to_dense(), MemoryError, "use .indices"),
        (lambda: Observations(PAIRS, [1, 1e300], (3, 2)).to(torch.float32), ValueError, "overflows"),
        (lambda: counted().to(torch.int64), TypeError, "floating-point"),
        (lambda: counted().split(1), ValueError, "strictly between 0 and 1"),
        (lambda: counted()[:1].split(0.5), ValueError, "at least two"),
        (lambda: counted()[[True, False]], ValueError, "must have length 60"),
        (lambda: counted()[[0.5]], TypeError, "must be integers"),
        (lambda: list(counted()), TypeError, "not iterable"),
    ],
)
def test_other_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
