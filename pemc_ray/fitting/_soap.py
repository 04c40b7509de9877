"""SOAP: Adam in the eigenvectors of each weight matrix's gradients (Vyas et al., arXiv:2409.11321).

A g may be right to a few parts in a thousand, and Adam alone is slow to learn those last
digits. The arrays are those of `xp`, which is numpy or torch.
"""

from typing import Any

_MEMORY = 0.99
# The momentum, and the steps after which eigenvectors are found again: as usual, and when brisk. A
# hedge learns several times as fast with the second.
_PACES = (0.95, 10), (0.8, 4)
# A longer side waits that many steps for each of these that it has.
_SIDE = 64


def soap(xp: Any, state: dict[str, Any], gradient: Any, brisk: bool) -> Any:
    """The direction of a matrix's step. `state` starts empty, and holds only arrays."""
    if not state:
        state |= {"step": xp.zeros(()), "mean": 0 * gradient, "square": 0 * gradient}
    state["step"] += 1
    step, (momentum, refresh) = int(state["step"]), _PACES[brisk]
    if gradient.shape[1] > 1:
        _follow(xp, state, 0, gradient, step, refresh)
        _follow(xp, state, 1, gradient.T, step, refresh)
    left, right = state.get("axes0"), state.get("axes1")
    mean = _blend(state["mean"], gradient, momentum) / (1 - momentum**step)
    if left is not None and right is not None:
        gradient, mean = left.T @ gradient @ right, left.T @ mean @ right
    square = _blend(state["square"], gradient * gradient, _MEMORY) / (1 - _MEMORY**step)
    change = (mean / (xp.sqrt(square) + 1e-8)).clip(-3, 3)
    return change if left is None or right is None else left @ change @ right.T


def _blend(average: Any, new: Any, memory: float) -> Any:
    average *= memory
    average += (1 - memory) * new
    return average


def _follow(
    xp: Any, state: dict[str, Any], side: int, gradient: Any, step: int, refresh: int
) -> None:
    """Keep the covariance of one side of the gradient, and its eigenvectors."""
    size, axes = len(gradient), f"axes{side}"
    if axes not in state:
        state[axes] = xp.eye(size, dtype=gradient.dtype, device=gradient.device)
        state[f"covariance{side}"] = 0 * state[axes]
    covariance = state[f"covariance{side}"]
    covariance *= _MEMORY
    covariance += gradient @ gradient.T
    if step % (refresh * -(-size // _SIDE)) == 0:
        # One step of the power method keeps each vector beside its own second moments.
        images = covariance @ state[axes]
        order = xp.argsort(-(state[axes] * images).sum(0))
        state[axes][:] = xp.linalg.qr(images[:, order])[0]
        state["square"][:] = state["square"][:, order] if side else state["square"][order]
