"""Whether torch can use a GPU here, and if not, why."""

import warnings

import torch


def why_no_cuda() -> str | None:
    if torch.version.cuda is None:
        return "this build of torch has no CUDA"
    # Torch tells of an old driver only by a warning.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return None
    said = " ".join(str(caught[0].message).split()) if caught else "it finds no driver or no device"
    return f"torch cannot use CUDA {torch.version.cuda}: {said}".rstrip(".")
