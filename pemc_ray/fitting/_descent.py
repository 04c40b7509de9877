"""Fitting a network to a stream of blocks, alone or as one of several workers."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn

from pemc_ray.core import Array, PemcError, Purpose, stream
from pemc_ray.fitting._lesson import Checkpoint, Lesson
from pemc_ray.fitting._soap import soap
from pemc_ray.predictors import (
    Block,
    arguments,
    build_module,
    one_thread,
    restore_targets,
    standardise,
)

# A run is checked this often, and stops after this many checks without a lower loss.
_CHECKS, _PATIENCE = 20, 8
_WARM_UP = 0.02
_PRECISE_RATE = 3e-3
# From here on, batch normalisation uses its running means, as it will in estimates.
_FREEZE = 0.5
# The most numbers that are kept for further epochs at one time.
_KEPT = 2**27


class Soap(torch.optim.Optimizer):
    """Torch has no optimiser of this kind. Its whole state is tensors, as a checkpoint needs."""

    def __init__(self, parameters: Iterable[Tensor], brisk: bool) -> None:
        super().__init__(parameters, {"lr": 0.0, "brisk": brisk})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for weights in group["params"]:
            gradient = weights.grad.reshape(len(weights), -1)
            change = soap(torch, self.state[weights], gradient, group["brisk"])
            weights.sub_(change.reshape(weights.shape), alpha=group["lr"])


class Descent:
    """Adam, or SOAP for a precise fit, on a cosine schedule, from any checkpoint."""

    def __init__(
        self,
        lesson: Lesson,
        saved: Checkpoint | None = None,
        device: str | torch.device = "cpu",
        wrap: Callable[[nn.Module], nn.Module] | None = None,
    ) -> None:
        self._lesson, self._device, self._shared = lesson, device, wrap is not None
        self.rank = distributed.get_rank() if self._shared else 0
        self._workers = distributed.get_world_size() if self._shared else 1
        self._state, self.stopped_early = saved or Checkpoint(0, 0, math.inf, False, {}), False
        self._rng = stream(lesson.seed, Purpose.WEIGHTS, self.rank, self._state.seen)
        torch.manual_seed(int(self._rng.integers(2**63)))
        shapes, inputs = lesson.validation.context_shapes, lesson.validation.inputs.shape[2]
        weights = saved.under("weights.") if saved else lesson.parent
        self.module = build_module(lesson.architecture, shapes, inputs, weights).to(device)
        start = lesson.parent or self.module.scales(lesson.validation)
        self._scales = {k: v for k, v in start.items() if k.startswith(("centre.", "gain."))}
        self._model = wrap(self.module) if wrap else self.module
        self._adam = (
            Soap(self.module.parameters(), self.module.brisk)
            if lesson.precise
            else torch.optim.Adam(self.module.parameters(), betas=(0.9, 0.99), fused=True)
        )
        for name, parameter in self.module.named_parameters():
            moments = self._state.under(f"adam.{name}/")
            self._adam.state[parameter] = {
                key: torch.tensor(values, device=device) for key, values in moments.items()
            }

    def run(
        self, blocks: Iterator[Block], failed: Callable[[], object] = lambda: False
    ) -> Iterator[tuple[Checkpoint, float, Array]]:
        """At each check: the state, and the loss and the predictions on the validation data.

        The last state holds the best weights. `failed` says whether a fault ended the blocks.
        """
        lesson, seen = self._lesson, self._state.seen
        blocks = self._repeated(blocks, failed) if lesson.epochs > 1 else blocks
        with one_thread():
            while not self._state.done:
                if (block := self._agree_on(blocks)) is not None:
                    seen = self._learn(block, seen)
                elif failed():
                    return
                before, now = (_CHECKS * n // lesson.samples for n in (self._state.seen, seen))
                if now > before or block is None:
                    yield self._check(seen, last=block is None or seen >= lesson.samples)

    def _repeated(self, blocks: Iterator[Block], failed: Callable[[], object]) -> Iterator[Block]:
        """The blocks as they come, and then again in new orders, as many at a time as fit."""
        for first in blocks:
            kept, most = [], _KEPT // first.inputs.size
            for block in itertools.chain([first], itertools.islice(blocks, most)):
                kept.append(block)
                yield block
            for _ in range(0 if failed() else self._lesson.epochs - 1):
                yield from (kept[index] for index in self._rng.permutation(len(kept)))

    def _agree_on(self, blocks: Iterator[Block]) -> Block | None:
        """The next block, unless any worker has none: the others would wait for it for ever."""
        block = next(blocks, None)
        if self._workers > 1:
            size = torch.tensor(len(block) if block else 0, device=self._device)
            distributed.all_reduce(size, distributed.ReduceOp.MIN)
            return block[: int(size)] if block and size else None
        return block

    def _learn(self, block: Block, seen: int) -> int:
        lesson = self._lesson
        context, inputs, proxy, targets = self._tensors(block)
        pieces = targets.shape[1] // lesson.piece
        inputs = inputs.reshape(-1, lesson.piece, inputs.shape[2])
        proxy, targets = proxy.reshape(-1, lesson.piece), targets.reshape(-1, lesson.piece)
        orders = [self._rng.permutation(len(targets)) for _ in range(lesson.passes)]
        order = torch.tensor(np.concatenate(orders), device=self._device)
        self.module.train()
        if seen > _FREEZE * lesson.samples or lesson.parent or len(order) < 2:
            for part in (part for part in self.module.modules() if hasattr(part, "running_mean")):
                part.eval()
        batches = lesson.passes * max(targets.numel() // lesson.batch_rows, 1)
        for batch in order.tensor_split(batches):
            seen += self._workers * len(batch) * lesson.piece // lesson.passes
            self._adam.param_groups[0]["lr"] = self._rate(seen / lesson.samples)
            thetas = {key: values[batch // pieces] for key, values in context.items()}
            outputs = self._model(thetas, inputs[batch], proxy[batch])
            loss = self.module.loss(outputs, targets[batch], lesson.precise)
            self._adam.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(self.module.parameters(), 1.0, foreach=True)
            self._adam.step()
        return seen

    def _tensors(self, block: Block) -> tuple[dict[str, Tensor], Tensor, Tensor, Tensor]:
        targets = standardise(self._scales, "targets", block.targets)
        given = arguments(self._scales, block.context, block.inputs, self._device)
        return *given, torch.tensor(targets, device=self._device)

    def _rate(self, progress: float) -> float:
        lesson = self._lesson
        peak = _PRECISE_RATE if lesson.precise else self.module.peak_rate
        shape = min(progress / _WARM_UP, 0.5 + 0.5 * math.cos(math.pi * min(progress, 1.0)))
        return peak * shape * (0.3 if lesson.parent else 1.0)

    def _check(self, seen: int, *, last: bool) -> tuple[Checkpoint, float, Array]:
        lesson, state = self._lesson, self._state
        *given, targets = self._tensors(lesson.validation)
        with torch.no_grad():
            outputs = self.module.eval()(*given)
            shared_loss = self.module.loss(outputs, targets, lesson.precise)
        if self._workers > 1:  # Running means differ a little, and all must stop together.
            distributed.broadcast(shared_loss, 0)
        if not math.isfinite(loss := float(shared_loss)):
            raise PemcError("Training diverged. Narrow the ranges, or rescale the payoff.")
        weights, better = self.module.state_dict(), loss < state.best_loss
        best = {**self._scales, **weights} if better else state.under("best.")
        arrays = _arrays("weights.", weights) | _arrays("best.", best)
        for name, parameter in self.module.named_parameters():
            arrays |= _arrays(f"adam.{name}/", self._adam.state[parameter])
        stale = 0 if better else state.stale + 1
        done = last or stale >= _PATIENCE
        self.stopped_early = done and not last
        self._state = Checkpoint(seen, stale, min(loss, state.best_loss), done, arrays)
        return self._state, loss, restore_targets(self._scales, outputs.cpu().numpy())


def _arrays(prefix: str, named: Mapping[str, Tensor | Array]) -> dict[str, Array]:
    """Copies, which later steps leave as they are."""
    here = {k: v.numpy(force=True) if isinstance(v, Tensor) else v for k, v in named.items()}
    return {prefix + name: np.array(values) for name, values in here.items()}
