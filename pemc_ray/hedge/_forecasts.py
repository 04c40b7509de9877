"""The states of a term sheet's hedge, which come from its program and need no hints.

Each margin of a kink or a jump is regressed on the state, on pilot paths, and divided by the
deviation of that forecast's error. So it says how far off the kink is, in deviations. The pilot has
a stream of its own and depends on θ alone. Stored hedges depend on all this, so it never changes.
"""

import dataclasses

import numpy as np

from pemc_ray.core import Array, Purpose, stream
from pemc_ray.hedge._hedger import Hedger
from pemc_ray.hedge._increments import SECOND
from pemc_ray.hedge._states import MOST_STATES, NEAR, STATE, STATES, Blocks, clip, gain
from pemc_ray.kernels import LANES, VECTOR_LANES, bind, f32, load
from pemc_ray.paths import FORECASTS, Foresight, Simulation

# The first states are the process's, and the rest the program's.
_GIVEN = 5
_OWN = MOST_STATES - _GIVEN
_FIRST = STATE + _GIVEN * LANES
_PILOT = 1024

FORESEEING = dataclasses.replace(
    SECOND,
    enough=48,
    states=(
        *STATES[:_GIVEN],
        *(f"forecast {k + 1}" for k in range(FORECASTS)),
        *(f"memory {k + 1}" for k in range(_OWN - FORECASTS)),
    ),
)


def with_forecasts(
    simulation: Simulation, blocks: Blocks, foresight: Foresight
) -> tuple[Blocks, list[float]]:
    """The blocks with their states, and today's forecasts."""
    inputs, alive, margins = _pilot(simulation, blocks, foresight)
    shares = alive / (alive.sum(axis=2, keepdims=True) + 1e-30)

    def centred(rows: Array) -> tuple[Array, Array, Array]:
        means = (rows * shares).sum(axis=2, keepdims=True)
        rows = (rows - means) * np.sqrt(shares)
        return rows, means, np.sqrt(np.square(rows).sum(axis=2, keepdims=True))

    (x, x_means, x_sizes), (y, y_means, y_sizes) = centred(inputs), centred(margins)
    # What only rounding moves is no variable.
    units = (x_sizes > 1e-5 * np.abs(x_means) + 1e-12) / (x_sizes + 1e-30)
    x *= units
    slopes = np.linalg.solve(x @ x.mT + 1e-3 * np.eye(x.shape[1]), x @ y.mT).mT
    errors = np.sqrt(np.square(y - slopes @ x).sum(axis=2, keepdims=True))
    errors += 0.01 * y_sizes + 1e-3 * np.abs(y_means) + 1e-20

    count = _OWN - FORECASTS
    memories = np.eye(count, x.shape[1], _GIVEN) * units.mT
    truths = foresight.truths[:, :count, None] > 0
    memories = np.where(truths, 2 * np.eye(count, x.shape[1], _GIVEN), memories)
    slopes = slopes * units.mT / errors
    weights = np.concatenate([slopes, memories], axis=1)
    biases = np.concatenate([y_means / errors - slopes @ x_means, -memories @ x_means * ~truths], 1)
    table = np.ascontiguousarray(np.concatenate([biases, weights], axis=2), np.float32)
    rows = np.ascontiguousarray(foresight.rows)
    laid = dataclasses.replace(
        blocks, foresee=lambda s, state: bind(_foresee, s, state, rows, table)
    )
    return laid, np.arcsinh(np.clip(y_means[0, :, 0] / errors[0, :, 0], -8, 8)).tolist()


def _pilot(simulation: Simulation, blocks: Blocks, foresight: Foresight) -> tuple[Array, ...]:
    """At each block's start: the state, the path's weight, and the margins to come."""
    count, used = len(blocks.scales), int((foresight.rows >= 0).sum(axis=1).max())
    rows = np.column_stack([np.full(count, blocks.alive), foresight.pilot_rows])
    plain = dataclasses.replace(blocks, foresee=lambda s, state: bind(_copy, s, state, rows))
    contract = dataclasses.replace(simulation.contract, ledger=lambda *_: foresight.pilot)
    sampler = simulation.walker(
        Hedger(FORESEEING, plain), dataclasses.replace(simulation.trade, contract=contract)
    )
    walked = sampler.draw(stream(0, Purpose.SKETCH, 1), _PILOT)
    states = walked.watched.reshape(-1, FORESEEING.features, _PILOT)[:count]
    inputs = np.delete(states[:, : _GIVEN + 1 + used], _GIVEN, axis=1)
    if not (blocks.tables.size or blocks.aimed):  # The outlook's states are then found later.
        inputs[:, 2:_GIVEN] = 0
    with np.errstate(all="ignore"):
        results = np.vstack([foresight.pilot.settle(walked.states[0]), np.zeros(_PILOT)])
    inputs, results = (
        np.nan_to_num(a.astype(float), posinf=0, neginf=0) for a in (inputs, results)
    )
    return inputs, states[:, _GIVEN, None].astype(float), results[foresight.margins]


def _copy(s: Array, block: int, state: Array, rows: Array) -> None:
    for k in range(_OWN):
        row, target = rows[block, k], s[_FIRST + k * LANES :]
        for lane in range(LANES):
            target[lane] = state[row, lane] if row >= 0 else f32(0)


def _foresee(s: Array, block: int, state: Array, rows: Array, table: Array) -> None:
    for k in range(_OWN):
        weights, out = table[block, k], s[_FIRST + k * LANES :]
        for lane in range(LANES):
            out[lane] = weights[0]
        for j in range(len(weights) - 1):
            weight = weights[1 + j]
            if weight:
                source = s[STATE + j * LANES :] if j < _GIVEN else state[rows[block, j - _GIVEN]]
                for lane in range(0, LANES, VECTOR_LANES):
                    gain(out, lane, load(source, lane) * weight)
        if k < FORECASTS:
            # Today's volatility tells how large the deviations ahead will be.
            for lane in range(LANES):
                far = clip(out[lane] * s[NEAR + lane], f32(1e3))
                out[lane] = far / np.sqrt(f32(1) + far * far * f32(1 / 16))
        else:
            for lane in range(LANES):
                out[lane] = clip(out[lane], f32(5)) * f32(0.999)
