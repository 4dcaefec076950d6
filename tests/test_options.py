"""`options`, `rtol`, and the keys that every result has."""

import json

import numpy as np
import pytest

import dfo_sqp


def bowl(x):
    return 3 + (x[0] - 1) ** 2 + (x[1] + 2) ** 4


def test_options_count_as_keywords():
    by_keyword = dfo_sqp.minimize(bowl, [0, 0], maxfev=17, x_scale=2)
    by_dict = dfo_sqp.minimize(bowl, [0, 0], options={"maxfev": 17, "rhobeg": 2})
    assert by_dict.nfev == 17 and np.array_equal(by_dict.x, by_keyword.x)
    assert dfo_sqp.least_squares(lambda x: x**3 - 2, [5, 5], options={"max_nfev": 9}).nfev == 9


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"options": [("maxfev", 5)]}, "must be a dict"),
        ({"options": {"maxfve": 5}}, "maxfev"),
        ({"options": {"maxfev": 5}, "maxfev": 6}, "Give it once"),
        ({"rtol": 5}, "For 1%, give 0.01"),
        ({"rtol": -0.1}, "rtol"),
    ],
)
def test_bad_options_are_refused_before_any_run(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        dfo_sqp.minimize(lambda x: 1 / 0, [0, 0], **keywords)


def test_a_new_rtol_reopens_a_finished_solve(tmp_path):
    path = tmp_path / "runs.jsonl"
    for rtol in (0.1, 0.1, 0.001):
        result = dfo_sqp.minimize(bowl, [0, 0], rtol=rtol, journal=path)
        assert result.success and result.coarse_nfev == 0 and not result.excess < 0
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert [line["settings"]["rtol"] for line in lines if "settings" in line] == [0.1, 0.001]
