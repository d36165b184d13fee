import re

import numpy as np
import pandas as pd
import pytest

from examples import recommender


@pytest.fixture
def folder(tmp_path):
    """Both data sets in miniature: two camps of users, each of which prefers and watches its own films."""
    random = np.random.default_rng(0)
    own = np.arange(14)[:, None] % 2 == np.arange(20) % 2
    users, films = np.nonzero(random.random(own.shape) < np.where(own, 0.7, 0.15))
    stars = 2 + 2 * own[users, films] + random.integers(-1, 2, len(users)) / 2
    ratings = pd.DataFrame({"userId": users + 1, "movieId": 10 * films + 1, "rating": stars})
    movies = pd.DataFrame(
        {"movieId": range(1, 200, 10), "title": [f"Film, The ({n})" for n in range(1990, 2010)]}
    )
    trust = pd.DataFrame({"truster": range(1, 14), "trustee": range(3, 16), "trust": 1})
    for name in ("ml-latest-small", "filmtrust"):
        (tmp_path / name).mkdir()
    times = random.integers(1_490_000_000, 1_540_000_000, len(ratings))
    ratings.assign(timestamp=times).to_csv(tmp_path / "ml-latest-small/ratings.csv", index=False)
    movies.assign(genres="Drama").to_csv(tmp_path / "ml-latest-small/movies.csv", index=False)
    for name, table in (("ratings.txt", pd.concat([ratings, ratings[:1]])), ("trust.txt", trust)):
        table.to_csv(tmp_path / "filmtrust" / name, sep=" ", header=False, index=False)
    return tmp_path


def test_from_files_to_titles(folder, capsys):
    recommender.main(["--data", str(folder), "--rank", "2"])
    output = capsys.readouterr().out
    errors = [float(number) for number in re.findall(r"RMSE (\S+)", output)]
    assert len(errors) == 2 and max(errors) < 1.5
    assert output.count("Film, The") == 3 * recommender.LENGTH + 1
    assert output.count("newcomer") == 2 * recommender.LENGTH


def test_a_missing_folder_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        recommender.main(["--data", str(tmp_path)])
    assert "ml-latest-small" in capsys.readouterr().err
