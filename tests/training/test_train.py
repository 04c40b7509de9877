import dataclasses
import os
import pickle
import struct

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.predictors._block import Block
from pemc_ray.training import _descent, _ray_train
from pemc_ray.training._validation import metrics
from tests.cluster.faults import die, first_time, hooked, is_actor, on_call
from tests.evaluation.toy import CALL
from tests.helpers import ROOT

NETWORK = pemc.Network(width=8, encoder_width=8)


def spy_on_workers(monkeypatch, folder, hook=None):
    """Each Train worker logs the blocks that it learns from, and its last weights."""

    def work(config):
        from pemc_ray.training import _descent, _ray_train

        learn, log = _descent.Descent._learn, folder / f"worker-{os.getpid()}"

        def logged(self, block, seen):
            if hook:
                hook()
            after = learn(self, block, seen)
            with log.open("ab") as file:
                weights = [p.detach().numpy() for p in self.module.parameters()]
                pickle.dump((seen, block.inputs[:, 0, 0].tolist(), weights), file)
            return after

        _descent.Descent._learn = logged
        _ray_train.work(config)

    def logs():
        found = []
        for path in sorted(folder.glob("worker-*"), key=os.path.getmtime):
            with path.open("rb") as file:
                found.append([])
                while file.peek(1):
                    found[-1].append(pickle.load(file))
        return found

    monkeypatch.setattr(_ray_train, "work", work)
    return logs


def seen_once(logs):
    rows = [row for log in logs for _, block, _ in log for row in block]
    return len(rows) == len(set(rows)) > 100


@pytest.mark.slow
def test_two_workers_get_different_shards_and_end_with_the_same_weights(tmp_path, monkeypatch):
    logs = spy_on_workers(monkeypatch, tmp_path)
    manual, names = (ROOT / "docs" / "training.md").read_text(), {}
    exec(manual[manual.index("from pathlib") : manual.index('model = pemc.train("gbm')], names)
    options = {"samples": 60_000, "seed": 0, "callbacks": [names["TensorBoard"](tmp_path / "runs")]}
    model = pemc.train(hooked(predictor=NETWORK), store=tmp_path, workers=2, **options)
    events = b"".join(path.read_bytes() for path in (tmp_path / "runs").iterdir())
    assert struct.pack("<f", model.learning_curve[-1]["variance_ratio"]) in events
    first, second = logs()
    assert len(first) == len(second)
    assert seen_once([first, second])
    np.testing.assert_equal(first[-1][2], second[-1][2])
    assert not np.array_equal(first[0][2][-1], first[-1][2][-1])
    assert model.manifest.metrics.variance_ratio > 10


@pytest.mark.slow
def test_a_seed_trains_the_same_weights_on_ray_as_here_even_if_a_simulator_dies(tmp_path):
    marker = tmp_path / "killed"
    problem = hooked(on_call(100, lambda: first_time(marker) and die()), predictor=NETWORK)
    here, there = (
        pemc.train(problem, store=tmp_path, samples=30_000, seed=0, workers=k) for k in (0, 1)
    )
    assert marker.exists()
    np.testing.assert_equal(dict(here.weights), dict(there.weights))
    assert here.learning_curve == pemc.load(problem, store=tmp_path).learning_curve
    best = min(here.learning_curve, key=lambda check: check["loss"])
    assert best["variance_ratio"] == pytest.approx(here.manifest.metrics.variance_ratio, rel=1e-3)


@pytest.mark.slow
def test_a_killed_train_worker_resumes_from_its_checkpoint_on_fresh_data(tmp_path, monkeypatch):
    marker = tmp_path / "killed"
    logs = spy_on_workers(monkeypatch, tmp_path, on_call(20, lambda: first_time(marker) and die()))
    model = pemc.train(hooked(predictor=NETWORK), store=tmp_path, samples=60_000, seed=0)
    before, after = logs()
    assert 0 < after[0][0] <= before[-1][0] + 2048
    assert seen_once([before, after])
    assert model.manifest.samples >= 60_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("predictor", "workers"), [(NETWORK, 2), (pemc.Linear(), 1)], ids=["network", "linear"]
)
def test_a_simulators_error_ends_the_run_at_once_with_the_users_line(predictor, workers, tmp_path):
    def fail():
        with (tmp_path / "failures").open("a") as log:
            log.write("x" * is_actor())
        raise ValueError("no good")

    problem = hooked(on_call(100, fail), predictor=predictor)
    with pytest.raises(
        pemc.SimulationError, match=r"(?s)no good.*test_train.py, line \d+.*strike=.*block"
    ):
        pemc.train(problem, store=tmp_path / "store", samples=60_000, seed=0, workers=workers)
    assert len((tmp_path / "failures").read_text()) <= 2  # Once for each simulator.
    assert not list(tmp_path.rglob("manifest.json"))


@pytest.mark.slow
def test_a_forest_streams_from_ray_actors_too(tmp_path):
    problem = hooked(predictor=pemc.Forest(trees=5))
    here, there = (
        pemc.train(problem, store=tmp_path, samples=5000, seed=0, workers=k) for k in (0, 1)
    )
    np.testing.assert_equal(dict(here.weights), dict(there.weights))


def test_an_interrupted_run_resumes_by_name_with_its_own_settings(tmp_path, monkeypatch):
    learn, starts = _descent.Descent._learn, []

    def interrupted(self, block, seen):
        starts.append(seen)
        if len(starts) == 20:
            raise KeyboardInterrupt
        return learn(self, block, seen)

    monkeypatch.setattr(_descent.Descent, "_learn", interrupted)
    options = {"store": tmp_path, "samples": 30_000, "workers": 0, "run_name": "night"}
    problem = hooked(predictor=NETWORK)
    with pytest.raises(KeyboardInterrupt):
        pemc.train(problem, seed=5, **options)
    assert not list(tmp_path.rglob("manifest.json"))
    with pytest.raises(pemc.InputError, match="began with seed 5, not 6"):
        pemc.train(problem, seed=6, **options)
    assert pemc.train(problem, **options).manifest.seed == 5
    assert 0 < starts[20] <= starts[19]


def test_training_stops_early_when_there_is_nothing_to_learn(tmp_path):
    constant = dataclasses.replace(hooked(predictor=NETWORK), name="constant")
    fixed = {"vol": 0, "noise": 0.3, "strike": 1}
    model = pemc.train(
        constant, store=tmp_path, samples=100_000, parameters=fixed, seed=0, workers=0
    )
    assert model.manifest.samples < 100_000
    assert model.manifest.ranges == {"strike": (1, 1)}


def test_a_warm_start_keeps_what_its_parent_knew(trained, tmp_path):
    parent, options = (
        trained("heston-lookback"),
        {"store": tmp_path, "samples": 2000, "seed": 1, "workers": 0},
    )
    cold, warm = (
        pemc.train("heston-lookback", warm_start=start, **options) for start in (None, parent)
    )
    assert warm.manifest.parent == parent.version
    assert warm.manifest.metrics.mse < cold.manifest.metrics.mse / 2


def test_recorded_samples_reach_later_training_and_are_not_the_estimates(tmp_path, monkeypatch):
    import pyarrow.parquet as pq

    options = {"method": "mc", "paths": 2048, "seed": 0}
    assert (
        pemc.estimate(CALL, record=tmp_path / "log", **options).value
        == pemc.estimate(CALL, **options).value
    )
    (file,) = tmp_path.rglob("*.parquet")
    table = pq.read_table(file)
    assert table["f"].to_numpy().mean() != pytest.approx(
        pemc.estimate(CALL, **options).value, rel=1e-9
    )
    learn, inputs = _descent.Descent._learn, []
    monkeypatch.setattr(
        _descent.Descent,
        "_learn",
        lambda s, b, n: inputs.extend(b.inputs.ravel()) or learn(s, b, n),
    )
    pemc.train(
        hooked(predictor=NETWORK),
        store=tmp_path,
        samples=20_000,
        recorded=tmp_path / "log",
        seed=0,
        workers=0,
    )
    assert np.isin(np.float32(table["x"].to_pylist()), inputs).all()


def test_the_metrics_are_their_definitions():
    targets = np.array([[0.0, 2, 4], [1, 1, 4]])
    block = Block(
        {}, np.zeros((2, 3, 1)), targets, offset=np.array([0.0, 6]), scale=np.array([1.0, 2])
    )
    found = metrics(pemc.Linear(), block, targets / 2)
    assert found.mse == pytest.approx((5 + 18) / 6)
    assert (found.mare, found.variance_ratio) == pytest.approx(((1 / 2 + 2 / 10) / 2, 4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 5}, "samples must be"),
        ({"ranges": {"vool": (0, 1)}}, "Did you mean 'vol'"),
        ({"ranges": {"vol": (0.3, 0.1)}}, "low to high"),
        ({"ranges": {"vol": (-1, 1)}}, "at least 0"),
        ({"ranges": {"vol": (0, 1)}, "parameters": {"vol": 0.2}}, "both"),
        ({"run_name": "../up"}, "must be letters"),
        ({"recipe": "papr"}, "Did you mean 'paper'"),
    ],
)
def test_bad_input_names_the_fix(options, message, tmp_path):
    with pytest.raises(pemc.InputError, match=message):
        pemc.train("gbm-asian", store=tmp_path, **options)
