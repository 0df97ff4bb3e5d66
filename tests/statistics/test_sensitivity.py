"""Indices on functions whose indices are known. Three options stand in for their arguments."""

import json

import numpy as np
import pytest
from support import invented, planned, together

from orchestrator.analysis import sensitivity
from orchestrator.report.sensitivity_text import as_json

NAMES = ("c_c", "c_p", "p_thresh")
RANGE = {"low": 1e-9, "high": 1}


def analyse(results):
    return sensitivity.analyse(together(results))


def findings(function, options, trials=6, noise=0.0, shared_noise=0.0, dims=(10,), **flags):
    rng = np.random.default_rng(0)
    shared = rng.normal(0, shared_noise, trials)
    cells = planned(problem=["sphere-int"], dim=list(dims), trials=trials, options=options, **flags).cells
    return analyse(
        [
            invented(
                cell,
                best_f=cell.dim
                * (function(*map(cell.options.get, NAMES)) + rng.normal(0, noise, trials) + shared),
            )
            for cell in cells
        ]
    )


def ishigami(*unit):
    x = 2 * np.pi * np.array(unit) - np.pi
    return np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])


def additive(a, b, c):
    return 2 * a + b


def grid(levels):
    return {name: ((np.arange(levels) + 0.5) / levels).tolist() for name in NAMES}


@pytest.mark.parametrize("noise", [0.0, 3.0])
@pytest.mark.parametrize(
    ("options", "flags"),
    [(dict.fromkeys(NAMES, RANGE), {"samples": 512}), (grid(15), {})],
    ids=["sample", "grid"],
)
def test_ishigami(options, flags, noise):
    shares = findings(ishigami, options, noise=noise, **flags).shares
    np.testing.assert_allclose(shares.first_order[:, 0], [0.3139, 0.4424, 0], atol=0.03)
    np.testing.assert_allclose(shares.total[:, 0], [0.5576, 0.4424, 0.2437], atol=0.03)
    assert shares.noise == pytest.approx(noise**2 / (noise**2 + 13.845), abs=0.03)


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        (dict.fromkeys(NAMES, RANGE), {"samples": 128}),
        (grid(4), {}),
        (grid(8) | {"c_c": RANGE, "c_p": RANGE}, {"samples": 32}),
    ],
    ids=["sample", "grid", "both"],
)
def test_an_additive_function_with_an_idle_option_on_blocks_of_any_scale(options, flags):
    result = findings(additive, options, trials=20, noise=0.5, shared_noise=1.0, dims=(4, 400), **flags)
    by_name = {factor["name"]: factor for factor in as_json(result)["factors"]}
    for key in ("first_order", "total"):
        assert [by_name[name][key] for name in NAMES] == pytest.approx([0.8, 0.2, 0], abs=0.03)
    low, high = by_name["c_c"]["first_order_interval"]
    assert low < by_name["c_c"]["first_order"] < high < low + 0.2
    assert result.choice.setting["c_c"] < 0.2


def test_the_winner_of_pure_noise_is_not_flattered():
    result = findings(lambda *_: 0, grid(6), trials=20, noise=1.0)
    picked = result.design.response[0, result.choice.winner, :10].mean()
    assert picked < result.choice.score.low < 0 < result.choice.score.high
    assert len(result.choice.as_good) > 200
    assert any("noise" in note for note in result.notes)


def test_misses_count_against_a_setting_and_the_default_is_placed():
    flaky, default = planned(problem=["onemax"], trials=20, options={"alpha": ["0.1/N", "1/N"]}).cells
    result = analyse([invented(flaky, 10, np.arange(20) % 2), invented(default, 100)])
    assert result.choice.setting == {"alpha": "1/N"} and result.design.default_setting == result.choice.winner
    assert result.curves[0].success_rate == [0.5, 1]
    assert any("one factor" in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "flags", "note"),
    [
        ({}, {}, "nothing to compare"),
        (dict.fromkeys(NAMES, RANGE), {"samples": 8}, "needs 24 samples"),
        (grid(3), {"trials": 1}, "one trial"),
    ],
)
def test_too_little_data_is_said_to_be_so(options, flags, note):
    result = findings(additive, options, **flags)
    assert any(note in text for text in json.loads(json.dumps(as_json(result), allow_nan=False))["notes"])


@pytest.mark.parametrize("trials", [1, 2])
def test_a_grid_with_too_few_seeds_to_resample_claims_no_precision(trials):
    result = findings(additive, grid(3), trials=trials, noise=0.1)
    assert (result.shares.total[:, 1:] == [0, 1]).all()
    assert any("three trials" in note for note in result.notes)


def test_one_option_at_a_time_gives_curves_but_no_shares():
    grids = [{"c_c": [0.1, 0.5, 0.9], "c_p": [0.5]}, {"c_c": [0.5], "c_p": [0.1, 0.9]}]
    cells = [
        cell for options in grids for cell in planned(problem=["onemax"], trials=4, options=options).cells
    ]
    result = analyse([invented(cell, best_f=additive(*map(cell.options.get, NAMES))) for cell in cells])
    assert result.shares is None
    assert [point.mean for point in result.curves[0].points] == pytest.approx([0.7, 1.5, 2.3])
