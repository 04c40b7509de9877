"""How many of this machine's cores are ours to use."""


def usable_cores() -> int:
    """Within a container's quota, and within the affinity that `taskset` or Slurm has set."""
    import joblib

    return int(joblib.cpu_count())
