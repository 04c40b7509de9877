import errno
import json
import logging
import pickle
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.store import _lock, _shelf
from pemc_ray.store._folder import open_store
from pemc_ray.store._shelf import Shelf
from tests.evaluation.toy import CALL
from tests.helpers import wait_for


@pytest.fixture
def model(trained):
    return trained(CALL)


@pytest.fixture
def shelf(location):
    return Shelf(open_store(location), "call", "tuned")


def add(shelf, model):
    shelf.promote(version := shelf.publish(model).version)
    return version


def test_a_model_comes_back_as_it_went_in(shelf, location, model):
    published = shelf.publish(model)
    with pytest.raises(pemc.ModelError, match="pemc train call"):
        pemc.load(CALL, store=location)
    shelf.promote(published.version)
    loaded = pemc.load(CALL, store=location)
    assert loaded.manifest == published.manifest
    np.testing.assert_equal(dict(loaded.weights), dict(model.weights))


def test_rollbacks_walk_back_through_promotions_and_pruning_spares_the_current(shelf, model):
    first, second, third, fourth = (add(shelf, model) for _ in range(4))
    assert [shelf.rollback(), shelf.rollback()] == [third, second]
    assert shelf.prune(keep=1) == sorted([third, fourth])
    assert (shelf.versions(), shelf.load().version) == ([first, second], second)
    assert shelf.rollback() == first
    with pytest.raises(pemc.ModelError, match="no earlier version"):
        shelf.rollback()
    with pytest.raises(pemc.ModelError, match="has no version"):
        shelf.promote(third)


@pytest.mark.parametrize(("keep", "gone"), [(7, 0), (6, 1), (3, 4), (2, 5), (0, 5)])
def test_pruning_takes_rejects_first_and_spares_the_next_rollback(keep, gone, shelf, model):
    oldest, before, current = (add(shelf, model) for _ in range(3))
    rejects = sorted(shelf.publish(model).version for _ in range(4))
    assert shelf.prune(keep) == [*rejects, oldest][:gone]
    assert (shelf.current(), shelf.rollback()) == (current, before)


def test_pruning_spares_a_challenger_whose_contest_is_under_way(shelf, model):
    add(shelf, model)
    with _lock.exclusive(shelf.folder / "locks"):
        challenger = shelf.publish(model).version
        assert shelf.prune(keep=1) == []
    assert shelf.prune(keep=1) == [challenger]


def test_publishers_at_once_lose_nothing_and_readers_see_only_whole_versions(shelf, model):
    add(shelf, model)
    with ThreadPoolExecutor(4) as threads:
        published = [threads.submit(add, shelf, model) for _ in range(8)]
        while not all(future.done() for future in published):
            for version in [None, *shelf.versions()[-2:]]:
                assert shelf.load(version).weights.keys() == model.weights.keys()
    versions = {future.result() for future in published}
    assert len(versions & set(shelf.versions())) == 8
    assert shelf.current() in versions


KILLED = """
import http.client, os, pickle, sys
from pemc_ray.store._folder import Folder

shelf, model, survives = pickle.load(sys.stdin.buffer)
write, written = Folder.write, []

def die(*_):
    os.kill(os.getpid(), 9)

def write_and_die(folder, name, content):
    if len(written) == survives:
        os.fsync = die  # On a disk, with the draft written.
        send = http.client.HTTPConnection.send

        def send_part(connection, data):
            if data and content.startswith(data):
                send(connection, data[:10])
                die()
            send(connection, data)

        http.client.HTTPConnection.send = send_part
    written.append(write(folder, name, content))

Folder.write = write_and_die
shelf.promote(shelf.publish(model).version)
"""


@pytest.mark.parametrize("survives", [0, 1, 2])
def test_a_publisher_killed_in_any_write_leaves_the_store_whole(
    survives, shelf, model, monkeypatch
):
    champion = add(shelf, model)
    given = pickle.dumps((shelf, model, survives))
    assert subprocess.run([sys.executable, "-c", KILLED], input=given, check=False).returncode == -9
    assert shelf.current() == champion
    assert len([shelf.load(version) for version in shelf.versions()]) == 1 + (survives == 2)
    monkeypatch.setattr(_shelf, "_ABANDONED_SECONDS", -10)
    shelf.prune(keep=0)
    files = (shelf.folder / "versions").entries(recursive=True)
    assert {file.path.split("/")[-2] for file in files if file.is_file} == {champion}


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("weights.safetensors", lambda content: content[:-1] + b"\x01", "damaged"),
        ("manifest.json", lambda content: content[:50], "damaged"),
        ("manifest.json", lambda content: content.replace(b"0.9", b"0.8"), "damaged"),
        (
            "manifest.json",
            lambda c: json.dumps(json.loads(c) | {"format_version": 2}).encode(),
            "Upgrade",
        ),
    ],
)
def test_damage_is_noticed(name, damage, message, shelf, model):
    home = shelf.folder / "versions" / add(shelf, model)
    home.write(name, damage(home.read(name)))
    with pytest.raises(pemc.ModelError, match=message):
        shelf.load()


def test_a_full_disk_leaves_the_champion_and_no_half_version(tmp_path, model, monkeypatch):
    shelf = Shelf(open_store(tmp_path), "call", "tuned")
    champion, calls = add(shelf, model), iter([None])

    def fsync(_):
        if next(calls, True):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    with pytest.raises(pemc.PemcError, match="No space left"):
        add(shelf, model)
    assert (shelf.folder / "versions").names() == [champion] == [shelf.current()]


def test_a_lock_keeps_runs_apart_until_its_holder_ends_or_expires(location, monkeypatch):
    claims = open_store(location) / "locks"
    monkeypatch.setattr(_lock, "_TRIES", 1)
    with _lock.exclusive(claims), pytest.raises(pemc.PemcError, match="Another run"):
        _lock.exclusive(claims).__enter__()
    claims.write("dead", b"claim")
    monkeypatch.setattr(_lock, "EXPIRY_SECONDS", 0.9)
    time.sleep(1.1)
    with _lock.exclusive(claims):
        assert "dead" not in claims.names()
    assert claims.names() == []


@pytest.mark.slow
def test_training_checkpoints_and_publishes_through_ray(location):
    pemc.train(
        "gbm-lookback",
        store=location,
        samples=20_000,
        seed=0,
        workers=None if "s3" in location else 0,
    )
    assert pemc.estimate("gbm-lookback", store=location, method="pemc", paths=999).rho > 0.8
    assert (open_store(location) / "gbm-lookback/tuned/runs").names() == []


def test_an_unreachable_store_is_an_error_not_an_empty_store(closed_port):
    store = f"s3://bucket/models?endpoint_override=http://127.0.0.1:{closed_port}"
    with pytest.raises(pemc.PemcError, match="Check the store's address"):
        pemc.estimate(CALL, store=store)


def test_names_cannot_leave_the_store(shelf):
    with pytest.raises(pemc.InputError, match="must be letters"):
        shelf.load("../../other")


def test_a_read_from_s3_is_one_request(s3_endpoint, caplog):
    folder = open_store(f"s3://bucket/large?endpoint_override={s3_endpoint}")
    folder.write("file", content := bytes(range(256)) * 8000)
    logging.getLogger("werkzeug").addHandler(caplog.handler)
    with caplog.at_level("INFO", "werkzeug"):
        assert (folder.read("file"), folder.read("absent")) == (content, None)
        wait_for(lambda: "absent" in caplog.text, 10)
    logging.getLogger("werkzeug").removeHandler(caplog.handler)
    requests = {id(record): record.getMessage() for record in caplog.records}.values()
    assert sum(bool(re.search("(GET|HEAD) /bucket/large/file", text)) for text in requests) == 1
