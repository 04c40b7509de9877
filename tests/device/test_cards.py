"""Which cards a build of torch can drive. Torch's own answers are stand-ins."""

import pytest
import torch

from pemc_ray.device import why_no_cuda

CUDA_13 = "sm_75 sm_80 sm_86 sm_90 sm_100 sm_120 compute_120"


@pytest.mark.parametrize(
    ("card", "targets", "runs"),
    [
        ((7, 0), CUDA_13, False),  # A V100, although sm_75 has its major version.
        ((7, 5), CUDA_13, True),
        ((8, 9), CUDA_13, True),  # An L4 runs the code of an earlier minor version.
        ((13, 0), CUDA_13, True),  # A later card compiles the PTX.
        ((12, 0), "sm_80 sm_90", False),
        ((10, 3), "sm_100f", True),
        ((10, 3), "sm_100a", False),
        ((12, 0), "compute_90a compute_100f", False),
    ],
)
def test_a_card_is_refused_if_torch_has_no_code_for_it(card, targets, runs, monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: card)
    monkeypatch.setattr(torch.cuda, "get_arch_list", targets.split)
    reason = why_no_cuda()
    assert reason is None if runs else "compute capability {}.{}".format(*card) in reason
