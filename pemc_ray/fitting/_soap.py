"""SOAP: Adam in the eigenvectors of each weight matrix's gradients (Vyas et al., arXiv:2409.11321).

A g may be right to a few parts in a thousand, and Adam alone is slow to learn those last
digits. The arrays are those of `xp`, which is numpy or torch.
"""

from typing import Any

_MOMENTUM, _MEMORY = 0.95, 0.99
# Eigenvectors are found again after this many steps, or after more for a longer side.
_REFRESH, _REFRESH_SIDE = 10, 64


def soap(xp: Any, state: dict[str, Any], gradient: Any) -> Any:
    """The direction of a matrix's step. `state` starts empty, and holds only arrays."""
    if not state:
        state |= {"step": xp.zeros(()), "mean": 0 * gradient, "square": 0 * gradient}
    state["step"] += 1
    step = int(state["step"])
    if gradient.shape[1] > 1:
        _follow(xp, state, 0, gradient, step)
        _follow(xp, state, 1, gradient.T, step)
    left, right = state.get("axes0"), state.get("axes1")
    mean = _blend(state["mean"], gradient, _MOMENTUM) / (1 - _MOMENTUM**step)
    if left is not None and right is not None:
        gradient, mean = left.T @ gradient @ right, left.T @ mean @ right
    square = _blend(state["square"], gradient * gradient, _MEMORY) / (1 - _MEMORY**step)
    change = (mean / (xp.sqrt(square) + 1e-8)).clip(-3, 3)
    return change if left is None or right is None else left @ change @ right.T


def _blend(average: Any, new: Any, memory: float) -> Any:
    average *= memory
    average += (1 - memory) * new
    return average


def _follow(xp: Any, state: dict[str, Any], side: int, gradient: Any, step: int) -> None:
    """Keep the covariance of one side of the gradient, and its eigenvectors."""
    size, axes = len(gradient), f"axes{side}"
    if axes not in state:
        state[axes] = xp.eye(size, dtype=gradient.dtype, device=gradient.device)
        state[f"covariance{side}"] = 0 * state[axes]
    covariance = state[f"covariance{side}"]
    covariance *= _MEMORY
    covariance += gradient @ gradient.T
    if step % (_REFRESH * -(-size // _REFRESH_SIDE)) == 0:
        # One step of the power method keeps each vector beside its own second moments.
        images = covariance @ state[axes]
        order = xp.argsort(-(state[axes] * images).sum(0))
        state[axes][:] = xp.linalg.qr(images[:, order])[0]
        state["square"][:] = state["square"][:, order] if side else state["square"][order]
