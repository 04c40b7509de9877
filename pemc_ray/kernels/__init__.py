"""Tools for compiled path kernels: random numbers, Sobol points and float32 arithmetic."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.kernels._arithmetic import exp, expm1, f32, float_from_bits, i32, log, u32
    from pemc_ray.kernels._calls import Call, bind, invoke
    from pemc_ray.kernels._compile import inline, kernel
    from pemc_ray.kernels._dense import DENSE_LANES, affine
    from pemc_ray.kernels._normal import normal_quantile, normal_tails
    from pemc_ray.kernels._random import (
        LANES,
        fill_normal_pair,
        fill_uniforms,
        normals,
        seed_lanes,
        zero_lanes,
    )
    from pemc_ray.kernels._rotation import Rotation, orthonormal
    from pemc_ray.kernels._sobol import (
        MAX_DIMENSION,
        direction_numbers,
        scramble_keys,
        scrambled_normals,
    )
    from pemc_ray.kernels._vector import (
        VECTOR_LANES,
        gated,
        larger,
        load,
        repeat,
        root,
        smaller,
        store,
    )

export_lazily(__name__)
