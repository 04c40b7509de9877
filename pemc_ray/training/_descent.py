"""Training a network on a stream of blocks, alone or as one of several workers."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, distributed, nn

from pemc_ray.core import (
    Array,
    BranchNetwork,
    Hedge,
    Network,
    PemcError,
    Purpose,
    Recurrent,
    stream,
)
from pemc_ray.predictors import (
    Block,
    Weights,
    arguments,
    build_module,
    one_thread,
    restore_targets,
    standardise,
)
from pemc_ray.training._run_folder import Checkpoint, RunFolder
from pemc_ray.training._soap import Soap
from pemc_ray.training._validation import metrics

# A run is checked this often, and stops after this many checks without a lower loss.
_CHECKS, _PATIENCE = 20, 8
_WARM_UP = 0.02
_PEAK_RATES = {Network: 6e-3, BranchNetwork: 1e-3, Recurrent: 1e-2}
_PRECISE_RATE = 3e-3
# From here on, batch normalisation uses its running means, as it will in estimates.
_FREEZE = 0.5
# Keeps a θ whose few paths are nearly all worthless from swamping a hedge's loss.
_LEAST_VARIANCE = 0.02
# The most numbers that are kept for further epochs at one time.
_KEPT = 2**27
_SPARSITY = 0.002


@dataclass(frozen=True, eq=False)
class Lesson:
    """All that a Train worker needs. It holds no problem, so workers never load users' code."""

    architecture: Network | BranchNetwork | Hedge | Recurrent
    validation: Block
    #: The standardisation, and for a warm start the parent's weights too.
    start: Weights
    warm: bool
    samples: int
    batch_rows: int
    piece: int
    passes: int
    #: Above 1, blocks are kept and used again, and `samples` counts every use.
    epochs: int
    precise: bool
    seed: int
    run: RunFolder


class Descent:
    """Adam, or SOAP for a precise fit, on a cosine schedule, from any checkpoint."""

    def __init__(
        self,
        lesson: Lesson,
        device: str | torch.device = "cpu",
        wrap: Callable[[nn.Module], nn.Module] | None = None,
        report: Callable[[dict[str, float]], None] | None = None,
    ) -> None:
        """Every worker calls `report` at each check, with that point of the learning curve."""
        self._report = report
        self._lesson, self._device, self._shared = lesson, device, wrap is not None
        self._rank = distributed.get_rank() if self._shared else 0
        self._workers = distributed.get_world_size() if self._shared else 1
        self._scales = {k: v for k, v in lesson.start.items() if k.startswith(("centre.", "gain."))}
        saved = lesson.run.checkpoint()
        self._state = saved or Checkpoint(0, 0, math.inf, False, {})
        self._rng = stream(lesson.seed, Purpose.WEIGHTS, self._rank, self._state.seen)
        torch.manual_seed(int(self._rng.integers(2**63)))
        shapes, inputs = lesson.validation.context_shapes, lesson.validation.inputs.shape[2]
        weights = saved.under("weights.") if saved else lesson.start if lesson.warm else None
        self.module = build_module(lesson.architecture, shapes, inputs, weights).to(device)
        self._model = wrap(self.module) if wrap else self.module
        self._adam = (
            Soap(self.module.parameters())
            if lesson.precise
            else torch.optim.Adam(self.module.parameters(), betas=(0.9, 0.99), fused=True)
        )
        for name, parameter in self.module.named_parameters():
            moments = self._state.under(f"adam.{name}/")
            self._adam.state[parameter] = {
                key: torch.tensor(values, device=device) for key, values in moments.items()
            }

    def run(self, blocks: Iterator[Block]) -> None:
        """Use each block once. The last checkpoint then holds the best weights."""
        lesson, seen = self._lesson, self._state.seen
        blocks = self._repeated(blocks) if lesson.epochs > 1 else blocks
        with one_thread():
            while not self._state.done:
                if (block := self._agree_on(blocks)) is not None:
                    seen = self._learn(block, seen)
                elif lesson.run.fault():
                    return
                due = (
                    _CHECKS * seen // lesson.samples > _CHECKS * self._state.seen // lesson.samples
                )
                if due or block is None:
                    self._check(seen, last=block is None or seen >= lesson.samples)

    def _repeated(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """The blocks as they come, and then again in new orders, as many at a time as fit."""
        for first in blocks:
            kept = []
            for block in itertools.islice(
                itertools.chain([first], blocks), _KEPT // first.inputs.size + 1
            ):
                kept.append(block)
                yield block
            for _ in range(0 if self._lesson.run.fault() else self._lesson.epochs - 1):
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
        for part in self.module.modules():
            if hasattr(part, "running_mean") and (
                seen > _FREEZE * lesson.samples or lesson.warm or len(order) < 2
            ):
                part.eval()
        for batch in order.tensor_split(
            lesson.passes * max(targets.numel() // lesson.batch_rows, 1)
        ):
            seen += self._workers * len(batch) * lesson.piece // lesson.passes
            self._adam.param_groups[0]["lr"] = self._rate(seen / lesson.samples)
            thetas = {key: values[batch // pieces] for key, values in context.items()}
            loss = self._loss(self._model(thetas, inputs[batch], proxy[batch]), targets[batch])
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
        peak = _PRECISE_RATE if lesson.precise else _PEAK_RATES[type(lesson.architecture)]
        shape = min(progress / _WARM_UP, 0.5 + 0.5 * math.cos(math.pi * min(progress, 1.0)))
        return peak * shape * (0.3 if lesson.warm else 1.0)

    def _loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if isinstance(self._lesson.architecture, Hedge):
            # A hedge cannot match the mean, so only the variance that it leaves counts.
            left = (targets - outputs).var(dim=1) / (targets.var(dim=1) + _LEAST_VARIANCE)
            return (left + 1e-5).pow(0.1).mean()
        if isinstance(self._lesson.architecture, Recurrent):
            # Most scores of most sources are noise, and the penalty switches those off.
            penalty: Tensor = (
                _SPARSITY * self.module.get_parameter("drive.weight").norm(dim=0).sum()
            )
            return ((targets - outputs).var(dim=1) + 1e-5).sqrt().mean() + penalty
        errors = (outputs - targets).square().mean(dim=1)
        if self._lesson.precise:
            return (errors + 1e-7).pow(0.1).mean()
        # With a proxy, errors at different θ differ by orders of magnitude. Roots keep the few
        # hard θ from taking all the network's attention.
        if getattr(self._lesson.architecture, "proxy", False):
            errors = (errors + 1e-8).sqrt()
        return errors.mean()

    def _check(self, seen: int, *, last: bool) -> None:
        lesson, state = self._lesson, self._state
        *given, targets = self._tensors(lesson.validation)
        with torch.no_grad():
            outputs = self.module.eval()(*given)
            shared_loss = self._loss(outputs, targets)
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
        self._state = Checkpoint(seen, stale, min(loss, state.best_loss), done, arrays)
        predicted = restore_targets(self._scales, outputs.cpu().numpy())
        scores = metrics(lesson.architecture, lesson.validation, predicted)
        check = {"samples": seen, "loss": loss, **scores.model_dump()}
        if self._rank == 0:
            lesson.run.add_check(check)
            progress = f"{min(seen / lesson.samples, 1):4.0%}  {scores}"
            lesson.run.save(self._state, progress + ("  (stopped early)" * (done and not last)))
        if self._report:
            self._report(check)


def _arrays(prefix: str, named: Mapping[str, Tensor | Array]) -> dict[str, Array]:
    """Copies, which later steps leave as they are."""
    here = {k: v.numpy(force=True) if isinstance(v, Tensor) else v for k, v in named.items()}
    return {prefix + name: np.array(values) for name, values in here.items()}
