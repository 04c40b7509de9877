"""The two promises: programs keep working, and stored files keep opening.

Add to the fixtures of this file, and never change them. `python -m tests.test_promises` adds what
is new in the interface.
"""

import dataclasses
import inspect
import json
import random
import shutil

import numpy as np
import pytest
import typer.main

import pemc_ray as pemc
from pemc_ray.cli._app import app
from pemc_ray.core._architectures import BranchNetwork
from pemc_ray.evaluation.sampling import Job, Leg
from pemc_ray.problems._registry import built_in
from pemc_ray.store._folder import open_store
from pemc_ray.store._samples import read_samples, sample_files
from pemc_ray.store._shelf import Shelf
from pemc_ray.training._run_folder import RunFolder
from tests.evaluation.toy import CALL
from tests.helpers import ROOT

FORMAT_1, INTERFACE = (ROOT / "tests" / "fixtures" / name for name in ("format-1", "interface.txt"))
PREDICTORS = {
    "network": pemc.Network(width=4, encoder_width=4, link="hinge"),
    "branch": BranchNetwork(theta_branch=(3,), feature_branch=(4,), synthesizer=(4,), skip=True),
    "forest": pemc.Forest(trees=2, min_leaf=20),
    "linear": pemc.Linear(),
}
STORED = dataclasses.replace(
    CALL,
    name="stored",
    recipes={
        k: dataclasses.replace(CALL.recipes["tuned"], predictor=v) for k, v in PREDICTORS.items()
    },
)


def signature(name, function):
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if not p.name.startswith("_"):
            position = place if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
            default = "" if p.default is p.empty else f" = {p.default!r}"
            yield f"{name}({p.name}: {position}{default})"


def flags(name, command):
    for parameter in command.params:
        yield f"{name} {parameter.opts[0]} = {parameter.default!r}"
    for child, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {child}", inner)


def interface():
    """A line for each public name, argument, flag, problem parameter and recipe."""
    yield from flags("pemc", typer.main.get_command(app))
    for name in pemc.__all__:
        value = getattr(pemc, name)
        yield name
        if inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:])
            continue
        yield from signature(name, value)
        for member in vars(value) if inspect.isclass(value) else ():
            if not member.startswith("_") and member not in value.__dataclass_fields__:
                yield f"{name}.{member}"
                if inspect.isfunction(method := getattr(value, member)):
                    yield from signature(f"{name}.{member}", method)
    for name, problem in built_in().items():
        yield from (f"{name}: {p.name} = {p.default!r}" for p in problem.parameters)
        for label, recipe in problem.recipes.items():
            yield from (f"{name}: recipe {label}, definition {each}" for each in recipe.versions)


def test_the_public_interface_is_as_pinned():
    pinned, now = set(INTERFACE.read_text().splitlines()), set(interface())
    assert not pinned - now, "This breaks programs written against a release."
    assert not now - pinned, "Pin what is new, or make it private."


def predictions(problem, model):
    """g at the default θ, on features spread evenly over ±1."""
    theta, recipe = problem.theta(), problem.recipe(model.manifest.recipe)
    x = np.linspace(-1, 1, 5 * len(recipe.features), dtype=np.float32).reshape(5, -1)
    return Leg(Job(problem, model.manifest.recipe, model), theta).g(x)


@pytest.mark.parametrize("recipe", PREDICTORS)
def test_a_model_of_format_1_opens_and_predicts_as_it_did(recipe):
    expected = json.loads((FORMAT_1 / "expected.json").read_text())[recipe]
    model = pemc.load(STORED, store=FORMAT_1 / "store", recipe=recipe)
    assert model.version == expected["version"]
    np.testing.assert_allclose(predictions(STORED, model), expected["g"], rtol=1e-4, atol=1e-6)


def test_a_checkpoint_of_format_1_resumes(tmp_path, caplog):
    store = shutil.copytree(FORMAT_1 / "store", tmp_path / "store")
    options = {"recipe": "network", "samples": 3000, "workers": 0, "run_name": "unfinished"}
    with caplog.at_level("INFO", "pemc_ray"):
        assert pemc.train(STORED, store=store, **options).manifest.seed == 3
    assert "Resuming run unfinished" in caplog.text


def test_a_checkpoint_of_format_2_opens_and_shows_any_damage(tmp_path):
    content = FORMAT_1.with_name("checkpoint-2.safetensors").read_bytes()
    run = RunFolder(Shelf(open_store(tmp_path), "stored", "network"), "unfinished")
    run.folder.write("checkpoint.safetensors", content)
    saved = run.checkpoint()
    assert (saved.seen, saved.arrays["weights.a"].tolist()) == (7, [[0, 2], [1, 3]])
    for damaged in (content[:-1] + b"\x01", content.replace(b'seen\\": 7', b'seen\\": 8')):
        run.folder.write("checkpoint.safetensors", damaged)
        with pytest.raises(pemc.ModelError, match="damaged"):
            run.checkpoint()


def test_a_functions_model_keeps_its_sources_and_its_features():
    def stored(rate=1.0):
        return sum(random.expovariate(rate) for _ in range(3)) * random.random()

    problem = pemc.define_from_function(stored, name="stored")
    result = pemc.estimate(problem, store=FORMAT_1.with_name("function-1"), paths=20, seed=0)
    assert result.model_version
    assert result.rho == pytest.approx(0.997703, abs=1e-4)


def test_recorded_samples_of_format_1_open_whole():
    folder = open_store(FORMAT_1 / "recorded") / "stored" / "network"
    about, block = read_samples(folder, *sample_files(folder), paths=64)
    assert (about.theta["vol"], block.inputs.shape) == (0.3, (4, 64, 1))
    payoffs = np.maximum(np.exp(0.3 * block.inputs[..., 0]) - 1, 0)
    assert np.corrcoef(payoffs.ravel(), block.targets.ravel())[0, 1] > 0.98


def test_a_shifted_model_of_format_1_keeps_its_features(tmp_path):
    name, store = "shifted-hjm-swaption", FORMAT_1.with_name("format-1-shifted")
    model, expected = (
        pemc.load(name, store=store),
        json.loads((store / "expected.json").read_text()),
    )
    np.testing.assert_allclose(predictions(built_in()[name], model), expected, rtol=1e-4, atol=1e-6)
    options = {"samples": 200, "workers": 0, "store": tmp_path, "parameters": {"steps_per_year": 2}}
    for parent, definition in ((model, "1"), (None, "2")):
        assert (
            pemc.train(name, warm_start=parent, **options).manifest.features.definition
            == definition
        )
    # A user's own g was written for four columns.
    own = pemc.estimate(
        name, model=lambda _, x: x @ np.ones(4), method="pemc", paths=256, workers=0
    )
    assert own.draws


@pytest.mark.parametrize("version", [1, 2])
def test_a_parameter_file_opens_whole(version, tmp_path):
    path = FORMAT_1.with_name(f"parameters-{version}.json")
    (fit := pemc.read_calibration(path)).write(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())
    assert built_in()[fit.problem].theta(fit.parameters)["curve"].date.year == 2030


def meanings():
    """What each built-in recipe shows its predictor at the default θ, in a few sums."""
    for name, problem in built_in().items():
        later = {
            f"{k} {r.newest.definition}": r.newest
            for k, r in problem.recipes.items()
            if r.successor
        }
        for label, recipe in (problem.recipes | later).items():
            coupling = recipe.couple(problem.theta())
            x = np.linspace(-1, 1, 3 * len(recipe.features), dtype=np.float32).reshape(3, -1)
            arrays = [coupling.inputs(x) if coupling.inputs else x, *coupling.context.values()]
            sums = [float(np.ravel(a) @ np.cos(np.arange(np.size(a)))) for a in arrays]
            yield f"{name} {label}", [coupling.offset, coupling.scale, *sums]


def test_recipes_mean_what_they_meant_to_stored_models():
    now = dict(meanings())
    files = FORMAT_1 / "recipes.json", FORMAT_1.with_name("later-recipes.json")
    for name, sums in (pair for file in files for pair in json.loads(file.read_text()).items()):
        assert now[name] == pytest.approx(sums, rel=1e-4, abs=1e-5), name


if __name__ == "__main__":
    lines = {*INTERFACE.read_text().splitlines(), *interface()}
    INTERFACE.write_text("".join(f"{line}\n" for line in sorted(lines)))
