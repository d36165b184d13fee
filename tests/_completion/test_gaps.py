"""What the survey finds, and how held-out entries mirror it."""

import numpy as np
import pytest
import torch

from torchcp import Observations
from torchcp._completion.units import find_units
from torchcp._completion.validation.fibers import Fibers, keys_of
from torchcp._completion.validation.gaps import Survey
from torchcp._completion.validation.shaped import held_like_gaps

SHAPE = (12, 200, 6)
RANDOM = np.random.default_rng(0)
WALKS = RANDOM.normal(size=SHAPE).cumsum(1)
MASKS = {
    "entries": RANDOM.random(SHAPE) < 0.3,
    "runs": np.repeat(RANDOM.random((12, 20, 6)) < 0.2, 10, 1),
    "fibers along mode 2": RANDOM.random((12, 200, 1)) < 0.3,
    "slices of mode 1": RANDOM.random((1, 200, 1)) < 0.2,
}


def surveyed(x):
    data = Observations.from_dense(x)
    return data, Survey(data, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", MASKS)
def test_held_out_entries_are_missing_as_the_gaps_are(name):
    data, survey = surveyed(np.where(MASKS[name], np.nan, WALKS))
    assert survey.ordered == {1}
    assert survey.kinds[survey.main].name == name.replace("runs", "entries")
    chosen = held_like_gaps(data, survey, None, seed=0, fold=0) >= 0
    held, train = (~part.to_dense().isnan().numpy() for part in (data[chosen], data[~chosen]))
    assert not (held & train).any() and held.sum() + train.sum() == len(data)
    assert 0.09 < held.sum() / len(data) < 0.12
    followed = (held[:, 1:] & held[:, :-1]).sum() / held.sum()
    assert followed > 0.7 if name == "runs" else followed < 0.2
    for axes in {"fibers along mode 2": [2], "slices of mode 1": [(0, 2)]}.get(name, []):
        assert not (held.any(axes) & train.any(axes)).any()


def test_folds_hold_out_other_entries():
    data, survey = surveyed(np.where(MASKS["entries"], np.nan, WALKS))
    keys = torch.cat(
        [
            keys_of(data.indices[held_like_gaps(data, survey, 0, 0, n) >= 0], SHAPE, [0, 1, 2])
            for n in range(3)
        ]
    )
    assert len(keys.unique()) == len(keys)


def test_slanted_tracks_are_held_out_across_both_modes():
    known = np.zeros((120, 150), bool)
    for start in RANDOM.choice(150, 25, replace=False):
        known[np.arange(120), (start + np.arange(120) // 4) % 150] = True
    assert set(surveyed(np.where(known, 1.0, np.nan))[1].kinds[0].runs) == {0, 1}


@pytest.mark.parametrize("seed", range(5))
def test_chance_gives_no_order_no_runs_and_no_units(seed):
    random = np.random.default_rng(seed)
    x = np.where(random.random((300, 7, 9)) < 0.2 * seed, np.nan, random.normal(size=(300, 7, 9)))
    data, survey = surveyed(x)
    assert not survey.ordered and not survey.kinds[0].runs and survey.main == 0
    assert find_units(data, (), centred=True, robust=False).mode is None


def test_columns_have_units_but_a_spectrum_has_none():
    x = RANDOM.normal(size=(50, 40))
    table, spectra = x * 10.0 ** (np.arange(40) % 4), x * np.exp(-np.linspace(0, 6, 40))
    units = find_units(Observations.from_dense(table), [1], centred=True, robust=False)
    np.testing.assert_allclose([units.centres, units.scales], [table.mean(0), table.std(0)])
    assert find_units(Observations.from_dense(spectra), [1], centred=True, robust=False).mode is None


@pytest.mark.parametrize("shape", [(7, 30), (2**30, 2**30, 2**30, 30)], ids=["small", "beyond int64"])
def test_interpolation_is_numpys(shape):
    x = np.where(RANDOM.random((7, 30)) < 0.7, np.nan, RANDOM.normal(size=(7, 30)))
    x[3] = np.nan
    cells = torch.tensor(np.argwhere(np.ones_like(x)))[:, [0] * (len(shape) - 1) + [1]]
    values = torch.tensor(x).flatten()
    lines = Fibers.of(cells[~values.isnan()], values[~values.isnan()], shape, len(shape) - 1).interpolated(
        cells
    )
    for row, line in zip(x, lines.view(7, 30)):
        known = np.flatnonzero(~np.isnan(row))
        np.testing.assert_allclose(line, np.interp(np.arange(30), known, row[known]) if len(known) else row)
