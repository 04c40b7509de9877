"""A program as CUDA source. Each thread makes one draw, and keeps all of it in registers."""

import importlib.resources

from pemc_ray.device._trace import OPERATIONS, Program, Value

_KERNEL = """
extern "C" __global__ void draws(
    double* out, const uint* tables, const uint2* keys, u64 seed, u64 start,
    int net_bits, int dimension, int n, int wanted) {{
  const int row = blockIdx.x * blockDim.x + threadIdx.x;
  if (row >= n) return;
  const Random random = {{tables, keys, seed, start + row, net_bits, dimension}};
  {steps}
}}
"""


def cuda_source(program: Program) -> str:
    """The kernel writes the first `wanted` outputs, as rows of n numbers."""
    names = {value: f"v{index}" for index, value in enumerate(program.steps)}

    def operand(argument: Value | float, kind: str) -> str:
        return f"{kind}({names[argument] if isinstance(argument, Value) else float(argument)})"

    lines = []
    for value, name in names.items():
        kind = "double" if value.double else "float"
        operands = [operand(argument, kind) for argument in value.arguments]
        if value.operation in OPERATIONS:
            expression = OPERATIONS[value.operation].format(*operands)
        else:
            slot = str(value.arguments[0])
            expression = f"random.{value.operation}({', '.join([slot, *operands[1:]])})"
        lines.append(f"const {kind} {name} = {expression};")
    for index, output in enumerate(program.outputs):
        lines.append(f"if (wanted == {index}) return;")
        lines.append(f"out[u64(n) * {index} + row] = {operand(output, 'double')};")
    prelude = importlib.resources.files(__package__).joinpath("_random.cuh").read_text("utf-8")
    return prelude + _KERNEL.format(steps="\n  ".join(lines))
