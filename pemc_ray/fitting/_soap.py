"""SOAP: Adam in the eigenvectors of each weight matrix's gradients (Vyas et al., arXiv:2409.11321).

A g may be right to a few parts in a thousand, and Adam alone is slow to learn those last
digits. Torch has no optimiser of this kind.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
# Eigenvectors are found again after this many steps, or after more for a longer side.
_REFRESH, _REFRESH_SIDE = 10, 64


class Soap(torch.optim.Optimizer):
    """For matrices and vectors. Its whole state is tensors, which a checkpoint can hold."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for weights in group["params"]:
            change = _direction(self.state[weights], weights.grad.reshape(len(weights), -1))
            weights.sub_(change.reshape(weights.shape), alpha=group["lr"])


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    if not state:
        state |= {"step": torch.zeros(()), "mean": 0 * gradient, "square": 0 * gradient}
    step = int(state["step"].add_(1))
    if gradient.shape[1] > 1:
        _follow(state, 0, gradient, step)
        _follow(state, 1, gradient.T, step)
    left, right = state.get("axes0"), state.get("axes1")
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM) / (1 - _MOMENTUM**step)
    if left is not None and right is not None:
        gradient, mean = left.T @ gradient @ right, left.T @ mean @ right
    square = state["square"].lerp_(gradient.square(), 1 - _MEMORY) / (1 - _MEMORY**step)
    change = (mean / (square.sqrt() + 1e-8)).clamp(-3, 3)
    return change if left is None or right is None else left @ change @ right.T


def _follow(state: dict[str, Tensor], side: int, gradient: Tensor, step: int) -> None:
    """Keep the covariance of one side of the gradient, and its eigenvectors."""
    size, axes = len(gradient), f"axes{side}"
    if axes not in state:
        state[f"covariance{side}"] = gradient.new_zeros(size, size)
        state[axes] = torch.eye(size, device=gradient.device)
    covariance = state[f"covariance{side}"].addmm_(gradient, gradient.T, beta=_MEMORY)
    if step % (_REFRESH * -(-size // _REFRESH_SIDE)) == 0:
        # One step of the power method keeps each vector beside its own second moments.
        images = covariance @ state[axes]
        order = (state[axes] * images).sum(0).argsort(descending=True)
        state[axes] = torch.linalg.qr(images[:, order]).Q.contiguous()
        state["square"] = state["square"].index_select(side, order)
