"""Stored hedges of term sheets, and stored policies, keep what their features mean.

Add to the fixture, and never change it or these functions. `python -m tests.sheets.test_stored`
adds what is new.
"""

import json

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.problems import resolve
from tests.helpers import ROOT
from tests.test_released_files import assert_as_pinned, sums

FIXTURE = ROOT / "tests" / "fixtures" / "term-sheets-1.json"


def note(m, cap=0.1, calls=False):
    total = 0
    for t in (0.5, 1, 1.5):
        total = total + np.clip(m.price(t) / m.price(t - 0.5) - 1, -0.05, cap)
        m.pay(t, 3 * (m.price(t) > 80))
        m.stop(t, total > 0.15)
        if calls:
            m.exercise(t, 10, by="issuer")
    m.pay(2, 100 * np.maximum(total, 0))


def spread(m):
    for t in (1, 2):
        m.pay(t + 1, 100 * np.maximum(m.swap_rate(t, 5) - m.swap_rate(t, 1), 0))


FACTORS = {"sigma0": (0.01, 0.008), "vol_decay": (0.05, 0.6)}
CASES = {
    "heston hedge": (note, "heston", "hedge", {}),
    "basket hedge": (note, "basket", "hedge", {"combine": "worst"}),
    "hjm hedge": (spread, "hjm", "hedge", FACTORS),
    "heston policy": (note, "heston", "exercise", {"calls": True}),
    "basket policy": (None, "basket-bermudan", "exercise", {"combine": "best", "exercises": 4}),
    "swaption policy": (None, "hjm-swaption", "exercise", FACTORS | {"exercise": "bermudan"}),
}


def meaning(function, name, label, values):
    problem = pemc.define_from_payoff(function, name) if function else resolve(name)
    recipe = next(iter(problem.recipe(label).versions.values()))
    coupling, sizes = recipe.couple(problem.theta(values | {"steps_per_year": 4})), recipe.predictor
    x, f = coupling.paths.draw(np.random.default_rng(0), 32)
    rows = sizes.states + sizes.increments + 3 * (label == "exercise")
    x = np.pad(x, ((0, 0), (0, -x.shape[1] % rows)))
    # A context marks what has no floor with a huge number.
    others = (f, *(np.arcsinh(array) for array in coupling.context.values()))
    found = np.vstack([sums(x.reshape(-1, rows).T), *(sums([np.ravel(a)]) for a in others)])
    return {"definition": recipe.definition, "sums": np.round(found, 7).tolist()}


@pytest.mark.parametrize("case", CASES)
def test_features_mean_what_they_meant(case):
    now, then = meaning(*CASES[case]), json.loads(FIXTURE.read_text())[case]
    assert now["definition"] == then["definition"]
    assert_as_pinned(now["sums"], then["sums"])


if __name__ == "__main__":
    pinned = json.loads(FIXTURE.read_text())
    FIXTURE.write_text(json.dumps({k: meaning(*case) for k, case in CASES.items()} | pinned) + "\n")
