"""A tensor that answers to numpy's functions, so that a recipe's features are written only once.

It has what the built-in recipes need. Anything else raises `TypeError`, and so does any attempt to
bring its values to the host. Code that meets such an error keeps its draws on CPU actors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: Those whose names in torch differ, and those whose names are the same.
_UFUNCS = {"power": "pow", "equal": "eq", "not_equal": "ne"} | {
    name: name
    for name in (
        *("add", "subtract", "multiply", "divide", "negative", "absolute", "square", "sqrt"),
        *("exp", "expm1", "log", "log1p", "tanh", "maximum", "minimum", "matmul"),
        *("greater", "greater_equal", "less", "less_equal"),
    )
}


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def T(self) -> "DeviceArray":
        return DeviceArray(self.tensor.t())

    def astype(self, dtype: Any) -> "DeviceArray":
        return DeviceArray(self.tensor.to(_dtype(dtype)))

    def __len__(self) -> int:
        return len(self.tensor)

    def __getitem__(self, index: Any) -> "DeviceArray":
        return DeviceArray(self.tensor[self._index(index)])

    def __setitem__(self, index: Any, values: Any) -> None:
        tensor = self.tensor
        scalar = isinstance(values, int | float)
        tensor[self._index(index)] = values if scalar else self._tensor(values).to(tensor.dtype)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("it needs the values on the host")

    def __bool__(self) -> bool:
        raise TypeError("it branches on the values")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            return NotImplemented
        name, tensors = _UFUNCS[ufunc.__name__], list(map(self._tensor, inputs))
        if out is inputs[0] and hasattr(Tensor, f"{name}_"):
            getattr(tensors[0], f"{name}_")(*tensors[1:])
            return out
        return DeviceArray(getattr(torch, name)(*tensors)) if out is None else NotImplemented

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if (twin := _FUNCTIONS.get(function)) is None:
            return NotImplemented
        return DeviceArray(twin(self, *arguments, **options))

    def _tensor(self, values: Any) -> Tensor:
        if isinstance(values, DeviceArray):
            return values.tensor
        # Torch passes a tensor of one number on the host to its kernel, with no transfer.
        return (
            to_device(values, self.tensor.device)
            if np.ndim(values)
            else torch.tensor(float(values), dtype=torch.float64)
        )

    def _tensors(self, arrays: Sequence[Any]) -> list[Tensor]:
        return list(map(self._tensor, arrays))

    def _index(self, index: Any) -> Any:
        if isinstance(index, np.ndarray):
            run = np.array_equal(index, np.arange(len(index)))
            return slice(len(index)) if run else torch.as_tensor(index).to(self.tensor.device)
        return index


def to_device(values: Any, device: torch.device) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values, np.float32)).to(device)


def _dtype(dtype: Any) -> torch.dtype:
    found: torch.dtype = getattr(torch, np.dtype(dtype).name)
    return found


def _filled(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda like, shape, dtype: make(shape, dtype=_dtype(dtype), device=like.tensor.device)


def _polyval(_: DeviceArray, coefficients: Any, x: DeviceArray) -> Tensor:
    total = torch.full_like(x.tensor, coefficients[0])
    for coefficient in coefficients[1:]:
        total.mul_(x.tensor).add_(coefficient)
    return total


_FUNCTIONS: dict[Any, Callable[..., Tensor]] = {
    np.empty: _filled(torch.empty),
    np.zeros: _filled(torch.zeros),
    np.zeros_like: lambda _, x: torch.zeros_like(x.tensor),
    np.concatenate: lambda like, arrays, axis=0: torch.cat(like._tensors(arrays), axis),
    np.column_stack: lambda like, arrays: torch.column_stack(like._tensors(arrays)),
    np.einsum: lambda like, form, *arrays: torch.einsum(form, *like._tensors(arrays)),
    np.polyval: _polyval,
}
