import dataclasses
import json

import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestRegressor

import pemc_ray as pemc
from pemc_ray.core import Recurrent
from pemc_ray.predictors import _forest, _linear
from pemc_ray.predictors._block import Block
from pemc_ray.predictors._modules import bind_module, build_module
from pemc_ray.predictors._predictor import bind, describe_architecture, read_architecture
from pemc_ray.problems._registry import built_in
from pemc_ray.recording import Layout, Uniforms


@pytest.fixture
def block():
    rng = np.random.default_rng(0)
    vector, inputs = (
        rng.normal(3, 2, (40, 2)).astype("f4"),
        rng.normal(1, 2, (40, 37, 11)).astype("f4"),
    )
    targets = 5 + vector[:, :1] * inputs[..., 0] - 2.0 * inputs[..., 3]
    return Block({"vector": vector}, inputs, targets.astype(float), np.zeros(40), np.ones(40))


@pytest.mark.parametrize(
    "network",
    [pemc.Network(), pemc.Network(width=5, depth=3, encoder_depth=1, proxy=True, link="hinge")],
)
def test_the_kernel_and_torch_compute_one_g(network, block):
    """A GPU runs the module, and CPUs the kernel. Any gap between them would be a bias."""
    torch.manual_seed(0)
    state = build_module(network, {"vector": (2,)}, 11).state_dict()
    weights = {
        name: (value + 0.05 * torch.randn_like(value)).numpy() for name, value in state.items()
    }
    weights |= block.standardisation()
    context, rows = {"vector": block.context["vector"][0]}, block.flat()[1]
    kernel, module = bind(network, weights, context), bind_module(network, weights, context)
    np.testing.assert_allclose(kernel(rows), module(rows), rtol=1e-5, atol=1e-4)
    np.testing.assert_array_equal(kernel(rows)[700:703], kernel(rows[700:703]))


def test_the_papers_network_runs_without_dropout_or_batch_statistics(trained):
    model = trained("gbm-asian", "paper-boost", 10_000)
    context = {"vector": np.array([0.02, 100, 0.2, 100])}
    head = bind(read_architecture(model.manifest.predictor), model.weights, context)
    rows = np.linspace(-2, 2, 50)[:, None]
    np.testing.assert_array_equal(head(rows), head(rows))
    np.testing.assert_allclose(head(rows)[:3], head(rows[:3]), atol=1e-6)


def test_the_stored_forest_is_scikit_learns(block):
    forest = pemc.Forest(trees=7, min_leaf=2)
    vector, inputs, targets = block.flat()
    theirs = RandomForestRegressor(7, min_samples_leaf=2, random_state=3)
    expected = theirs.fit(np.hstack([vector, inputs]), targets).predict(np.hstack([vector, inputs]))
    head = bind(forest, _forest.fit(forest, [block], {}, 3), {"vector": vector[0]})
    np.testing.assert_allclose(head(inputs[:37]), expected[:37], atol=1e-5)


@pytest.mark.parametrize("interactions", [True, False])
def test_least_squares_recovers_a_bilinear_target_only_with_interactions(interactions, block):
    linear = pemc.Linear(interactions=interactions)
    weights = _linear.fit(linear, [block[:15], block[15:]], block.standardisation(), 0)
    head = bind(linear, weights, {"vector": block.context["vector"][0]})
    assert np.allclose(head(block.inputs[0]), block.targets[0], atol=1e-4) == interactions


def test_every_architecture_survives_json():
    for recipe in (
        recipe for problem in built_in().values() for recipe in problem.recipes.values()
    ):
        text = json.dumps(describe_architecture(recipe.predictor))
        assert read_architecture(json.loads(text)) == recipe.predictor


def test_a_recurrent_network_is_the_same_without_torch_and_has_mean_zero():
    layout = Layout(("a", "b"), (40, 3), 8)
    network, context = Recurrent(**dataclasses.asdict(layout)), {"vector": np.array([0.3])}
    x = layout.features(Uniforms(0), range(8000)).reshape(8000, -1)
    torch.manual_seed(0)
    module = build_module(network, {"vector": (1,)}, x.shape[1])
    weights = {name: values.numpy() for name, values in module.state_dict().items()}
    weights["last.bias"] += 0.5
    weights |= {"centre.vector": 0, "gain.vector": 1, "gain.targets": 1}
    g = bind(network, weights, context)(x)
    twin = module({"vector": torch.tensor([[0.3]])}, torch.tensor(x[None]), None)
    np.testing.assert_allclose(g, twin[0].detach(), atol=1e-4)
    assert abs(g.mean()) < 4.5 * g.std() / len(g) ** 0.5
