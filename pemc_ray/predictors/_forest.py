"""A random forest. Scikit-learn grows it, and it is stored and run as plain arrays."""

from collections.abc import Iterable, Mapping

import numpy as np

from pemc_ray.core import Array, Forest
from pemc_ray.kernels import kernel
from pemc_ray.predictors._block import Block, Head, Weights


def fit(architecture: Forest, blocks: Iterable[Block], scales: Weights, seed: int) -> Weights:
    """Unlike the other predictors, a forest needs all of its data at once."""
    from sklearn.ensemble import RandomForestRegressor

    vector, inputs, targets = Block.join(list(blocks)).flat()
    forest = RandomForestRegressor(
        architecture.trees,
        min_samples_leaf=architecture.min_leaf,
        max_depth=architecture.max_depth,
        random_state=seed % 2**32,
        n_jobs=-1,
    ).fit(np.hstack([vector, inputs]), targets)
    trees = [estimator.tree_ for estimator in forest.estimators_]
    leaf = np.concatenate([tree.children_left for tree in trees]) < 0
    exact = np.concatenate([tree.threshold for tree in trees])
    # Rounded down, a threshold parts float32 inputs exactly as it did in float64.
    rounded = exact.astype(np.float32)
    thresholds = np.where(rounded > exact, np.nextafter(rounded, np.float32(-np.inf)), rounded)
    values = np.concatenate([tree.value.ravel() for tree in trees])
    # Trees are grown depth first, so a node's left child is the next node.
    jumps = np.concatenate([tree.children_right - np.arange(tree.node_count) for tree in trees])
    return {
        "roots": np.cumsum([0] + [tree.node_count for tree in trees[:-1]]),
        "columns": np.where(leaf, -1, np.concatenate([t.feature for t in trees])).astype(np.int16),
        "jumps": jumps.astype(np.int32),
        "numbers": np.where(leaf, values, thresholds).astype(np.float32),
    }


def bind(_: Forest, weights: Weights, context: Mapping[str, Array]) -> Head:
    arrays = [np.array(weights[name]) for name in ("roots", "columns", "jumps", "numbers")]

    def head(inputs: Array) -> Array:
        vector = np.broadcast_to(context["vector"], (len(inputs), context["vector"].size))
        rows = np.ascontiguousarray(np.hstack([vector, inputs]), dtype=np.float32)
        return _predict(rows, *arrays)

    return head


@kernel
def _predict(rows: Array, roots: Array, columns: Array, jumps: Array, numbers: Array) -> Array:
    total = np.zeros(len(rows))
    for root in roots:  # One tree at a time stays in the cache.
        for row in range(len(rows)):
            node = root
            while columns[node] >= 0:
                node += 1 if rows[row, columns[node]] <= numbers[node] else jumps[node]
            total[row] += numbers[node]
    return total / len(roots)
