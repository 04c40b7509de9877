"""The networks as torch modules. Each encodes a θ once, however many paths share it."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pemc_ray.core import Architecture, Array, BranchNetwork, Convolution, Hedge, Network, Recurrent
from pemc_ray.predictors import _recurrent
from pemc_ray.predictors._block import Block, Head, Weights, as_context, standardise
from pemc_ray.predictors._gains import gains, slopes
from pemc_ray.predictors._hedge import first_sizes, layer_shapes
from pemc_ray.predictors._network import HINGE_WIDTH, modulation_sizes

Shapes = Mapping[str, Sequence[int]]

# Keeps a θ whose few paths are nearly all worthless from swamping a hedge's loss.
_LEAST_VARIANCE = 0.02
_SPARSITY = 0.002


class Module(nn.Module):
    """Arguments are standardised. Inputs have shape (θ, paths, k), and outputs (θ, paths)."""

    #: Of Adam.
    peak_rate: float
    #: Whether SOAP is to have a short memory for it.
    brisk = False

    def encode(self, context: Mapping[str, Tensor]) -> Tensor:
        raise NotImplementedError

    def head(self, code: Tensor, inputs: Tensor, proxy: Tensor) -> Tensor:
        """`proxy` is input column 0 before it was standardised."""
        raise NotImplementedError

    def forward(self, context: Mapping[str, Tensor], inputs: Tensor, proxy: Tensor) -> Tensor:
        return self.head(self.encode(context), inputs, proxy)

    def scales(self, sample: Block) -> dict[str, Array]:
        """The standardisation that it learns under."""
        return sample.standardisation()

    def loss(self, outputs: Tensor, targets: Tensor, precise: bool) -> Tensor:
        errors = (outputs - targets).square().mean(dim=1)
        return ((errors + 1e-7).pow(0.1) if precise else errors).mean()


class NetworkModule(Module):
    peak_rate = 6e-3

    def __init__(self, network: Network, shapes: Shapes, inputs: int) -> None:
        super().__init__()
        self.network, self.sizes = network, modulation_sizes(network, inputs)
        widths = [shapes["vector"][0]] + [network.encoder_width] * network.encoder_depth
        self.encoder = _linears(widths)
        self.layers = _linears([inputs] + [network.width] * network.depth)
        self.modulation = nn.Linear(widths[-1], sum(self.sizes))
        with torch.no_grad():  # Training starts from the proxy, or from the mean.
            self.modulation.weight *= 0.1
            self.modulation.bias.zero_()

    def encode(self, context: Mapping[str, Tensor]) -> Tensor:
        code = context["vector"]
        for layer in self.encoder:
            code = functional.silu(layer(code))
        return cast(Tensor, self.modulation(code))[:, None]

    def head(self, code: Tensor, inputs: Tensor, proxy: Tensor) -> Tensor:
        input_gains, slopes, last, bias, log_width, *rest = code.split(self.sizes, dim=-1)
        hidden = inputs * (1 + input_gains)
        for layer, gain, shift in zip(self.layers, rest[::2], rest[1::2], strict=True):
            linear = functional.linear(hidden, cast(Tensor, layer.weight))
            hidden = functional.silu(torch.addcmul(shift + layer.bias, linear, 1 + gain))
        output: Tensor = (hidden @ last.mT + inputs @ slopes.mT + bias)[..., 0]
        if self.network.proxy:
            output = output + proxy
        if self.network.link == "hinge":
            width = HINGE_WIDTH * log_width[..., 0].clamp(-6, 3).exp()
            output = width * functional.softplus(output / width)
        return output

    def scales(self, sample: Block) -> dict[str, Array]:
        # The proxy and the hinge are in the targets' own units.
        raw = self.network.proxy or self.network.link == "hinge"
        return sample.standardisation() | (_unscaled("targets", np.float64) if raw else {})

    def loss(self, outputs: Tensor, targets: Tensor, precise: bool) -> Tensor:
        if precise or not self.network.proxy:
            return super().loss(outputs, targets, precise)
        # With a proxy, errors at different θ differ by orders of magnitude. Roots keep the few
        # hard θ from taking all the network's attention.
        return ((outputs - targets).square().mean(dim=1) + 1e-8).sqrt().mean()


class BranchModule(Module):
    peak_rate = 1e-3

    def __init__(self, network: BranchNetwork, shapes: Shapes, inputs: int) -> None:
        super().__init__()
        self.network, vector = network, shapes["vector"][0]
        self.grids = nn.ModuleList(_convolve(c, shapes[c.key]) for c in network.convolutions)
        self.theta = _stack([vector, *network.theta_branch])
        #: The columns of the code that go to the feature branch, not to the synthesizer.
        self.joined = 0 if network.theta_branch else vector
        self.features = _stack([self.joined + inputs, *network.feature_branch])
        width = network.feature_branch[-1] + sum(c.embedding for c in network.convolutions)
        width += sum(network.theta_branch[-1:])
        self.synthesizer = _linears([width, *network.synthesizer])
        self.dropout = nn.Dropout(network.dropout)
        self.output = nn.Linear(network.synthesizer[-1], 1)
        self.skip = nn.Linear(width, 1) if network.skip else None

    def encode(self, context: Mapping[str, Tensor]) -> Tensor:
        keys = [convolution.key for convolution in self.network.convolutions]
        grids = [grid(context[k][:, None]) for k, grid in zip(keys, self.grids, strict=True)]
        return torch.cat([self.theta(context["vector"]), *grids], dim=-1)

    def head(self, code: Tensor, inputs: Tensor, proxy: Tensor) -> Tensor:
        code = code.repeat_interleave(inputs.shape[1], dim=0)
        features = self.features(torch.cat([code[:, : self.joined], inputs.flatten(0, 1)], dim=-1))
        hidden = both = torch.cat([code[:, self.joined :], features], dim=-1)
        for layer in self.synthesizer:
            hidden = functional.relu(layer(hidden))
        output: Tensor = self.output(self.dropout(hidden))
        return (output + self.skip(both) if self.skip else output).reshape(inputs.shape[:2])


class HedgeModule(Module):
    peak_rate, brisk = 3e-3, True

    def __init__(self, hedge: Hedge, shapes: Shapes, inputs: int) -> None:
        super().__init__()
        self.hedge, self.shapes = hedge, layer_shapes(hedge)
        first = shapes["vector"][0] + shapes["blocks"][1]
        self.encoder = _linears([first] + [hedge.encoder_width] * hedge.encoder_depth)
        self.sizes = [units * (inputs + 1) for units, inputs in self.shapes]
        self.writer = nn.Linear(hedge.encoder_width, sum(self.sizes))
        with torch.no_grad():  # Every block starts from one random network, with almost no hedge.
            self.writer.weight *= 0.1
            self.writer.bias.normal_().mul_(torch.tensor(first_sizes(hedge)))

    def encode(self, context: Mapping[str, Tensor]) -> Tensor:
        blocks = context["blocks"]
        code = torch.cat([context["vector"][:, None].expand(-1, blocks.shape[1], -1), blocks], -1)
        for layer in self.encoder:
            code = functional.silu(layer(code))
        return cast(Tensor, self.writer(code))

    def head(self, code: Tensor, inputs: Tensor, proxy: Tensor) -> Tensor:
        if inputs.device.type == "cpu":
            return cast(Tensor, cast(Any, _Gains).apply(code, inputs, self.hedge))
        return self.gains_in_torch(code, inputs)

    def gains_in_torch(self, code: Tensor, inputs: Tensor) -> Tensor:
        (thetas, paths, _), code = inputs.shape, code.flatten(0, 1)
        columns = inputs.mT.reshape(len(code), -1, paths)
        values, increments = columns.split([self.hedge.states, self.hedge.increments], 1)
        for index, part in enumerate(code.split(self.sizes, 1)):
            layer = part.reshape(len(code), self.shapes[index][0], -1)
            if index:
                values = torch.maximum(functional.hardsigmoid(3 * values).square(), values)
            values = torch.baddbmm(layer[..., -1:], layer[..., :-1], values)
        return cast(Tensor, values * increments).reshape(thetas, -1, paths).sum(1)

    def scales(self, sample: Block) -> dict[str, Array]:
        # Its features are scaled already, and centring an increment would spoil its mean.
        return sample.standardisation() | _unscaled("inputs") | _unscaled("targets")

    def loss(self, outputs: Tensor, targets: Tensor, precise: bool) -> Tensor:
        # A hedge cannot match the mean, so only the variance that it leaves counts.
        left = (targets - outputs).var(dim=1) / (targets.var(dim=1) + _LEAST_VARIANCE)
        # Roots give every θ a gradient of one size, however well it is hedged.
        return (left + 1e-7).sqrt().mean()


class RecurrentModule(Module):
    peak_rate = 1e-2

    def __init__(self, network: Recurrent, shapes: Shapes, inputs: int) -> None:
        super().__init__()
        half, width = network.states // 2, network.width
        self.sizes = [2 * half, half, width, 1]
        self.fixed = [
            f(network) for f in (_recurrent.variances, _recurrent.fading, _recurrent.clock)
        ]
        self.encoder = nn.Linear(shapes["vector"][0], width)
        self.writer = nn.Linear(width, sum(self.sizes))
        self.drive = nn.Linear(inputs // network.blocks, 2 * half, bias=False)
        self.first = nn.Linear(2 * half, width)
        self.second, self.last = nn.Linear(width, width), nn.Linear(width, 4 * half)
        self.places = nn.Linear(self.fixed[2].shape[1], width)
        with torch.no_grad():  # It starts with almost no hedge, and with backlogs of every pace.
            self.writer.weight *= 0.1
            self.writer.bias.zero_()
            self.writer.bias[2 * half : 3 * half] = torch.linspace(0, 0.6, half)
            self.last.weight *= 0.1
            self.last.bias.zero_()

    def encode(self, context: Mapping[str, Tensor]) -> Tensor:
        return cast(Tensor, self.writer(functional.silu(self.encoder(context["vector"]))))

    def head(self, code: Tensor, inputs: Tensor, proxy: Tensor) -> Tensor:
        variances, fading, clock = (torch.as_tensor(a, device=code.device) for a in self.fixed)
        gains, drains, shifts, log_scale = code[:, None, None].split(self.sizes, dim=-1)
        drives = self.drive(inputs.unflatten(2, (len(clock), -1))) * (1 + gains)
        centres = variances @ self.drive.weight.T**2 * (1 + gains) ** 2
        queued, fades = drives.chunk(2, dim=-1)
        walks = (steps := queued - drains).cumsum(2) - steps
        backlogs = walks - walks.cummin(2).values
        faded = torch.einsum("tpak,kba->tpbk", fades, fading)
        states = torch.cat([(1 + backlogs).sqrt() - 1, faded], dim=-1)
        hidden = functional.silu(self.first(states) + (shifts + self.places(clock)))
        slopes = self.last(hidden + functional.silu(self.second(hidden)))
        total = (slopes * torch.cat([drives, drives**2 - centres], dim=-1)).sum((2, 3))
        return cast(Tensor, total * log_scale[..., 0, 0].clamp(-8, 8).exp() / len(clock) ** 0.5)

    def scales(self, sample: Block) -> dict[str, Array]:
        # As for a hedge, but its targets are in the user's units.
        deviation = float(np.sqrt(sample.targets.var(axis=1).mean()))
        gain = {"gain.targets": np.array([1 / deviation])} if deviation else {}
        return sample.standardisation() | _unscaled("inputs") | gain

    def loss(self, outputs: Tensor, targets: Tensor, precise: bool) -> Tensor:
        # Most scores of most sources are noise, and the penalty switches those off.
        penalty: Tensor = _SPARSITY * self.drive.weight.norm(dim=0).sum()
        return ((targets - outputs).var(dim=1) + 1e-5).sqrt().mean() + penalty


def _unscaled(name: str, kind: type = np.float32) -> dict[str, Array]:
    return {f"centre.{name}": np.zeros(1, kind), f"gain.{name}": np.ones(1, kind)}


class _Gains(torch.autograd.Function):
    """A hedge's small networks, by the compiled code. On a CPU it is several times as fast."""

    @staticmethod
    def forward(context: Any, code: Tensor, inputs: Tensor, hedge: Hedge) -> Tensor:
        context.given = hedge, code.detach().numpy(), inputs.numpy()
        return torch.from_numpy(gains(*context.given))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        hedge, code, inputs = context.given
        return torch.from_numpy(slopes(hedge, code, inputs, gradient.numpy())), None, None


def build_module(
    network: Architecture, shapes: Shapes, inputs: int, weights: Weights | None = None
) -> Module:
    """A module with `weights`, or else with random ones."""
    kinds: Any = {Network: NetworkModule, BranchNetwork: BranchModule, Hedge: HedgeModule}
    kinds[Recurrent] = RecurrentModule
    module: Module = kinds[type(network)](network, shapes, inputs)
    if weights is not None:
        module.load_state_dict({name: torch.tensor(weights[name]) for name in module.state_dict()})
    return module


def arguments(
    scales: Weights, context: Mapping[str, Array], inputs: Array, device: str | torch.device
) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """What a module takes, from raw arrays."""

    def tensor(values: Array) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=device)

    grids = {key: tensor(standardise(scales, key, values)) for key, values in context.items()}
    return grids, tensor(standardise(scales, "inputs", inputs)), tensor(inputs[..., 0])


def bind_on_device(
    network: Network | BranchNetwork,
    weights: Weights,
    context: Mapping[str, Array],
    device: str | torch.device,
) -> Callable[[Tensor], Tensor]:
    """A `Head` from tensors to float64 tensors. Call it under `full_precision`."""
    inputs, context = weights["gain.inputs"].size, as_context(context)
    shapes = {key: values.shape for key, values in context.items()}
    with torch.random.fork_rng(devices=[]):  # Building draws weights from the user's generator.
        module = build_module(network, shapes, inputs, weights).to(device).eval()
    with full_precision():
        one = {key: values[None] for key, values in context.items()}
        code = module.encode(arguments(weights, one, np.zeros((1, 1, inputs)), device)[0])
    centres, gains = (torch.tensor(weights[f"{k}.inputs"]).to(device) for k in ("centre", "gain"))
    centre, gain = (weights[f"{k}.targets"].item() for k in ("centre", "gain"))

    def head(rows: Tensor) -> Tensor:
        scaled = functional.hardtanh_((rows - centres).mul_(gains).float(), -30, 30)
        outputs = module.head(code, scaled[None], rows[None, :, 0].float())
        return outputs[0].double().div_(gain).add_(centre)

    return head


def bind_module(
    network: Network | BranchNetwork, weights: Weights, context: Mapping[str, Array]
) -> Head:
    on_cpu = bind_on_device(network, weights, context, "cpu")

    def head(rows: Array) -> Array:
        with full_precision():
            return on_cpu(torch.tensor(np.ascontiguousarray(rows))).numpy()

    return head


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The number of threads would change the last bits of a sum."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Float32 on one thread and with no gradients, never TF32 or bfloat16, so that g is one g."""
    backends: Any = torch.backends
    # Only the new settings: torch raises if the old ones are read once a user has set these.
    parts = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv
    with contextlib.ExitStack() as undo, one_thread(), torch.no_grad():
        for part in parts:
            if (before := part.fp32_precision) not in ("ieee", "none"):
                undo.callback(setattr, part, "fp32_precision", before)
                part.fp32_precision = "ieee"
        yield


def _linears(widths: Sequence[int]) -> nn.ModuleList:
    return nn.ModuleList(nn.Linear(a, b) for a, b in itertools.pairwise(widths))


def _stack(widths: Sequence[int]) -> nn.Sequential:
    layers: list[nn.Module] = []
    for a, b in itertools.pairwise(widths):
        layers += [nn.Linear(a, b), nn.BatchNorm1d(b), nn.ReLU()]
    return nn.Sequential(*layers)


def _convolve(branch: Convolution, shape: Sequence[int]) -> nn.Sequential:
    def layer(name: str, *options: object) -> nn.Module:
        made: nn.Module = getattr(nn, f"{name}{len(shape)}d")(*options)
        return made

    layers = []
    for a, b in itertools.pairwise((1, *branch.channels)):
        layers.append(layer("Conv", a, b, branch.kernel, branch.stride, branch.padding))
        layers += [layer("BatchNorm", b)] * branch.batch_norm + [nn.ReLU()]
    pool = layer("AvgPool" if branch.pool == "average" else "MaxPool", 2)
    body = nn.Sequential(*layers, pool, nn.Flatten())
    size = body.eval()(torch.zeros(1, 1, *shape)).shape[1]
    return nn.Sequential(*body.train(), nn.Linear(size, branch.embedding), nn.ReLU())
