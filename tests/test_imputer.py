import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.impute import KNNImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from torchcp import Imputer

RANDOM = np.random.default_rng(0)
ROOT = RANDOM.normal(size=(5, 5)) * [1, 1, 1, 100, 0.01]
TABLE = RANDOM.normal(size=(500, 5)) @ ROOT


def gappy(x):
    return np.where(np.random.default_rng(1).random(x.shape) < 0.15, np.nan, x)


@pytest.fixture(scope="module")
def imputer():
    return Imputer().fit(gappy(TABLE[:400]))


def test_scikit_learns_own_checks():
    results = check_estimator(Imputer(effort="quick"), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30


def test_normal_samples_get_their_conditional_mean(imputer):
    new, covariance = TABLE[400:].copy(), ROOT.T @ ROOT
    new[:, 3] = np.nan
    others = [0, 1, 2, 4]
    expected = new[:, others] @ np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, 3])
    assert np.std(imputer.transform(new)[:, 3] - expected) < 0.2 * np.std(expected)


def test_a_sample_is_filled_alike_in_any_company_and_after_pickling(imputer):
    new, before = gappy(TABLE[400:]), pickle.dumps(imputer)
    result = imputer.transform(new)
    np.testing.assert_array_equal(result[~np.isnan(new)], new[~np.isnan(new)])
    np.testing.assert_allclose(pickle.loads(before).transform(new[7:12]), result[7:12], rtol=1e-9)
    np.testing.assert_array_equal(imputer.transform(new), result)


def test_a_pipeline_keeps_frames_and_bounds():
    frame = pd.DataFrame(gappy(TABLE[:40]), range(100, 140), list("abcde"))
    pipeline = clone(make_pipeline(Imputer(bounds=(0, None)), Ridge()).set_output(transform="pandas"))
    result = pipeline.fit(frame, TABLE[:40, 0])[0].transform(frame)
    pd.testing.assert_frame_equal(result.where(frame.notna()), frame)
    assert result.to_numpy()[frame.isna()].min() == 0


def test_samples_may_be_matrices():
    x = np.einsum("ir,jr,kr->ijk", *(RANDOM.normal(size=(size, 2)) for size in (40, 5, 4)))
    imputer, new = Imputer().fit(x[:30]), gappy(x[30:])
    peer = KNNImputer().fit(x[:30].reshape(30, -1)).transform(new.reshape(10, -1))
    assert np.std(imputer.transform(new) - x[30:]) < 0.2 * np.std(peer - x[30:].reshape(10, -1))
    with pytest.raises(ValueError, match=r"shape \(5, 4\)"):
        imputer.transform(new[..., :3])


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_bounds_go_by_name(kind):
    frame = pd.DataFrame(np.outer(np.linspace(1, 2, 20), [1, 1.5, 2]), columns=list("cba"))
    frame.iloc[-1, 0] = frame.iloc[-2, 2] = np.nan
    filled = Imputer(bounds=(None, kind({"a": 100.0, "c": 1.5}))).fit_transform(frame)
    assert filled[-1, 0] == 1.5 < filled[-2, 2]
    with pytest.raises(ValueError, match=r"\['d'\]"):
        Imputer(bounds=(None, kind({"d": 1.0}))).fit(frame)


def test_new_rows_follow_a_curve_and_labels_are_filled():
    turns = RANDOM.uniform(0, 6, 400)
    truth = pd.DataFrame({"sine": np.sin(turns), "cosine": np.cos(turns), "double": np.sin(2 * turns)})
    truth = truth.assign(side=pd.Categorical(np.digitize(turns, [2, 4])), name=[f"n{n}" for n in range(400)])
    train = truth[:300].mask(RANDOM.random((300, 5)) < 0.1)
    new = truth[300:].mask(np.arange(100)[:, None] % 2 + 2 == np.arange(5))
    filled = pickle.loads(pickle.dumps(Imputer().fit(train))).transform(new)
    assert filled.dtypes.equals(truth.dtypes) and filled["name"].equals(truth["name"][300:])
    assert (filled["double"] - truth["double"][300:]).std() < 0.1
    assert (filled["side"] == truth["side"][300:]).mean() > 0.95


def test_kinds_go_by_name():
    frame = pd.DataFrame(gappy(TABLE[:40]), columns=list("abcde"))
    filled = Imputer(kinds={"d": "integer"}, effort="quick").fit_transform(frame)
    assert not (filled[frame["d"].isna(), 3] % 1).any()
    with pytest.raises(ValueError, match=r"\['f'\]"):
        Imputer(kinds={"f": "integer"}).fit(frame)


@pytest.mark.parametrize(("version", "fills"), [(1, [0.365521, 2.010294]), (2, [0.640534, 2.161542])])
def test_a_pickle_of_an_earlier_release_fills_as_it_did(version, fills):
    imputer = pickle.loads((Path(__file__).parent / "saved" / f"imputer-v{version}.pickle").read_bytes())
    new = pd.DataFrame({"a": [0.5, np.nan], "b": [np.nan, 0.2], "c": [1.6, 9.0], "d": [None, "high"]})
    filled = np.asarray(imputer.transform(new[imputer.feature_names_in_]))
    assert [filled[0, 1], filled[1, 0]] == pytest.approx(fills, abs=1e-5)
    assert version == 1 or filled[0, 3] == "low"
    assert clone(imputer).get_params() == Imputer(bounds=(-1, None)).get_params()


def test_a_pickle_with_a_relation_a_floor_and_a_reach_fills_as_it_did():
    imputer = pickle.loads((Path(__file__).parent / "saved" / "imputer-v3.pickle").read_bytes())
    filled = imputer.transform([[2.0, np.nan, 7.5], [9.0, np.nan, 8.0], [1e9, 3.0, np.nan]])
    assert filled[:2, 1] == pytest.approx([5.5, -1.0]) and 3 < filled[2, 2] < 13
