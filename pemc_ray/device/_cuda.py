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
            return _why_no_code()
    said = " ".join(str(caught[0].message).split()) if caught else "it finds no driver or no device"
    return f"torch cannot use CUDA {torch.version.cuda}: {said}".rstrip(".")


def _why_no_code() -> str | None:
    """Torch calls a card available even if it has no code for it, as with a V100 and CUDA 13."""
    (major, minor), targets = torch.cuda.get_device_capability(), torch.cuda.get_arch_list()
    if not targets or any(_runs(target, (major, minor)) for target in targets):
        return None
    return (
        f"this GPU has compute capability {major}.{minor}, and torch's build for CUDA "
        f"{torch.version.cuda} has code only for {', '.join(targets)}, so it needs another build"
    )


def _runs(target: str, card: tuple[int, int]) -> bool:
    """By NVIDIA's rules, for a target such as sm_86, sm_90a, sm_100f or compute_120."""
    kind, _, number = target.partition("_")
    built = divmod(int(number.rstrip("af")), 10)
    if number.endswith("a"):
        return card == built
    # The driver compiles plain PTX for any later card. All else serves one major version.
    return card >= built and (card[0] == built[0] or (kind == "compute" and number.isdigit()))
