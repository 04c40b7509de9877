"""What a run fits from its own replications, and the sources that it stops recording."""

import json
import math
import random
import re

import numpy as np
import pytest

import pemc_ray as pemc
from benchmarks import markovian
from pemc_ray.evaluation import Options
from pemc_ray.evaluation.replications import _controls, _study
from pemc_ray.evaluation.replications._controls import Features, Streams
from pemc_ray.evaluation.replications._review import Verdict, review
from pemc_ray.evaluation.replications._run import Run, extend
from pemc_ray.fitting import FOLDS, cross_fit
from pemc_ray.recording import Layout, Request
from tests.helpers import assert_near

HERE = {"seed": 1, "workers": 0}


def estimate(function, paths, **options):
    return pemc.estimate(pemc.define_from_function(function), paths=paths, **HERE, **options)


def recorded(function, count):
    problem = pemc.define_from_function(function)
    extend([run := Run(problem, problem.theta(), Options(**HERE))], count)
    layout = Layout.of([each.trace for each in run.survey])
    return run, Features(run, Streams(layout, 1)).between(0, count)


def gambler():
    """Which source draws next, and when it stops, both depend on every draw so far."""
    purse, turns = 0.0, 0
    while -2 < purse < 5 and turns < 60:
        purse += random.gauss(0, 1) if purse < 0 else random.expovariate(1) - 1
        turns += 1 + (purse > 1 and random.random() < 0.5)
    return purse


def test_each_feature_of_the_order_has_mean_zero_wherever_the_model_stops():
    _, features = recorded(gambler, 6000)
    columns = np.hstack([x[4:].reshape(5996, -1) for x in (features.sums, features.weighted)])
    t = columns.mean(axis=0) / columns.std(axis=0) * len(columns) ** 0.5
    assert columns.shape[1] > 100
    assert np.abs(t).max() < 4.5


def test_no_replication_meets_a_control_that_was_fitted_on_it():
    run, features = recorded(gambler, 200)
    f, other = np.array(run.output("value")), np.array(run.output("value"))
    other[::FOLDS] = -other[::FOLDS]
    first, second = (cross_fit(features, np.zeros(200), y)[0] for y in (f, other))
    np.testing.assert_allclose(first[::FOLDS], second[::FOLDS], rtol=1e-3, atol=1e-3)
    assert np.abs(first - second)[1::FOLDS].mean() > 0.1


def test_a_queues_length_is_read_from_the_order_of_its_draws():
    def model():
        """The time that customers spend in the system, event by event."""
        now, area, waiting, arrival, departure = 0.0, 0.0, 0, 0.0, math.inf
        while now < 60:
            area += waiting * ((soonest := min(arrival, departure, 60)) - now)
            if (now := soonest) == arrival:
                waiting, arrival = waiting + 1, now + random.expovariate(0.7)
            elif now == departure:
                waiting, departure = waiting - 1, math.inf
            if waiting and departure == math.inf:
                departure = now + random.expovariate(1)
        return area

    run, features = recorded(model, 1000)
    f, sums = np.array(run.output("value")), features.sums.reshape(1000, -1)
    linear = np.linalg.lstsq(np.column_stack([sums, np.ones(1000)]), f)[1][0] / 1000
    assert np.var(f - cross_fit(features, np.zeros(1000), f)[0]) < linear / 2


def test_forgetting_the_orders_changes_no_digit(monkeypatch):
    monkeypatch.setattr(_controls, "FITTED", 500)
    kept = estimate(gambler, 1700)
    monkeypatch.setattr(_study, "_MOST_BYTES", 1000)
    monkeypatch.setattr("pemc_ray.evaluation.replications._run._CHUNK_SECONDS", 0.01)
    assert estimate(gambler, 1700).value == kept.value


def noisy(useful=True):
    """Its mean is 3, or 0 if nothing is useful."""
    deck = list(range(1100))
    random.shuffle(deck)
    noise = math.sin(1e4 * (deck[0] + deck[-1] * math.e)) * (-1) ** deck[1] / 10
    return noise + useful * (random.expovariate(1) + random.gauss(2, 1))


def test_a_costly_source_that_explains_nothing_gets_its_real_method_back():
    seen = []

    def model():
        seen.append("pemc_ray" in random.Random.shuffle.__code__.co_filename)
        return noisy()

    result = estimate(model, 600)
    assert seen == [True] * 128 + [False] * 472
    assert re.search(r"draws at test_controls.py, line \d+, from .* stopped", result.notes[-1])
    assert_near(result, 3)
    # The first 128 go without a control, and the interval allows for that.
    assert 0.8 * 600 / 128 < result.gain < 600 / 128


def test_a_run_that_nothing_explains_is_plain_from_its_first_review():
    def model():
        return noisy(useful=False)

    assert_near(auto := estimate(model, 200), 0)
    assert "every source" in auto.notes[-1]
    assert (auto.gain, estimate(model, 200, method=auto.method).value) == (1, auto.value)


def test_a_cheap_source_is_given_longer_to_show_its_worth():
    def model():
        return math.sin(1e4 * random.random())

    assert not any("stopped" in note for note in estimate(model, 383).notes)
    assert "stopped" in estimate(model, 384).notes[-1]


def test_a_replication_keeps_its_control_only_if_the_other_folds_kept_every_source():
    run, _ = recorded(gambler, 4)
    whole = Verdict(Layout.of([each.trace for each in run.survey]), frozenset())
    split = review(whole, run.survey, 384, lambda _: [np.array([0.5, 0.0, 0.5, 0.5, 0.5])])
    assert (split.layout, split.idle) == (whole.layout, frozenset())
    assert split.withheld == list(range(1, 384, FOLDS))
    # Any one output is reason enough to go on.
    assert not review(whole, run.survey, 384, lambda _: [np.zeros(5), np.ones(5)]).withheld


def test_a_failure_after_the_recording_stopped_can_be_repeated(cli, tmp_path):
    (path := tmp_path / "late.py").write_text(
        "import random\ndef run():\n    u = [random.random() for _ in range(1000)][0]\n"
        "    assert u > 0.02 or hasattr(random.random, '__func__'), u  # Only the real one fails.\n"
        "    return u\n"
    )
    done = cli("estimate", f"{path}:run", "--method", "mc", "--workers", 0, "--seed", 2)
    flags = re.search(r"give (--seed .* --unrecorded all)\.", done.stderr)[1].split()
    assert cli("estimate", f"{path}:run", *flags).stderr == done.stderr
    assert json.loads(cli("estimate", f"{path}:run", *flags[:-2], "--json").stdout)["value"] > 0


@pytest.mark.parametrize("size", [{"tolerance": 0.1}, {"budget": 0.3}])
def test_a_stationary_queue_meets_erlangs_formula(size):
    problem = pemc.define_from_function(markovian.mean_wait)
    assert_near(pemc.estimate(problem, **size, **HERE), markovian.true_mean())


def test_the_quick_stand_ins_draw_what_the_real_methods_would():
    class Deck:
        def deal(self, rng):
            rng.shuffle(cards := list(range(9)))
            return cards[0] + 10 * rng.choice(cards) + 100 * rng.randint(-3, 5)

    class Subclass(random.Random):
        """It goes through the real methods, and so through `_randbelow`."""

    def replicate(kind):
        def model(seed):
            rng, decks = kind(seed), [Deck(), Deck(), Deck()]
            return sum(deck.deal(rng) * k for k, deck in enumerate(decks * 2))

        found = pemc.define_from_function(model).simulator.replicate(
            Request(theta={}, seed=0), range(20)
        )
        return [(each.outputs, each.trace.sources) for each in found]

    assert replicate(random.Random) == replicate(Subclass)
