"""From an experiment's runs to the figures that its report gives."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.problems import Experiment
from pemc_ray.store import Manifest

#: Training is repaid in estimates that would each take the baseline this long.
JOB_SECONDS = 60


@dataclass(frozen=True)
class Runs:
    values: Sequence[float]
    #: The standard errors that the runs reported.
    errors: Sequence[float]
    seconds: Sequence[float]


@dataclass(frozen=True, eq=False)
class Findings:
    name: str
    experiment: Experiment
    #: By (a variant's label or "reference", a case or "large").
    runs: Mapping[tuple[str, int | str], Runs]
    manifests: Mapping[str, Manifest]

    def errors(self, label: str, case: int) -> list[float]:
        (truth,) = self.runs["reference", case].values
        return [value - truth for value in self.runs[label, case].values]

    def seconds(self, label: str, case: int) -> float:
        return statistics.median(self.runs[label, case].seconds)

    def cases(self) -> list[dict[str, Any]]:
        """A row for each case and variant, from the repeated runs."""
        experiment, rows = self.experiment, []
        baseline = experiment.variants[0]
        for index, case in enumerate(experiment.cases):
            base = float(np.mean(np.square(self.errors(baseline.label, case))))
            for variant in experiment.variants:
                errors, seconds = (
                    self.errors(variant.label, case),
                    self.seconds(variant.label, case),
                )
                mse = float(np.mean(np.square(errors)))
                theirs = variant.rmse[index] if variant.rmse else None
                row = {
                    experiment.axis: case,
                    "estimator": variant.label,
                    "paper's RMSE": theirs,
                    "our RMSE": mse**0.5,
                    "paper's cut": theirs and 1 - theirs / baseline.rmse[index],
                    "our cut": 1 - (mse / base) ** 0.5,
                    "seconds": seconds,
                    "equal-time gain": base * self.seconds(baseline.label, case) / (mse * seconds),
                }
                if baseline.mae:
                    row |= {"paper's MSE": theirs and theirs**2, "our MSE": mse}
                    row["paper's MAE"] = variant.mae[index] if variant.mae else None
                    row["our MAE"] = float(np.mean(np.abs(errors)))
                rows.append(row)
        return rows

    def verdicts(self) -> list[dict[str, Any]]:
        """A row for each variant but the baseline, from the variances of one large run."""
        baseline, *others = self.experiment.variants
        base, rows = self.runs[baseline.label, "large"], []
        for variant in others:
            run, manifest = self.runs[variant.label, "large"], self.manifests.get(variant.label)
            ratio = run.errors[0] / base.errors[0]
            gain = base.seconds[0] / (run.seconds[0] * ratio**2)
            training = manifest.training_seconds if manifest else None
            verdict = ["Wins at equal time." if gain > 1 else "Loses at equal time."]
            if variant.claimed:
                met = "Meets" if 1 - ratio >= variant.claimed else "Misses"
                verdict.insert(0, f"{met} the paper's cut.")
            repaid = training / (JOB_SECONDS * (1 - 1 / gain)) if training and gain > 1 else None
            rows.append(
                {
                    "estimator": variant.label,
                    "paper's least cut": variant.claimed,
                    "our cut": 1 - ratio,
                    "equal-time gain": gain,
                    "training seconds": training,
                    "estimates to repay it": repaid,
                    "verdict": " ".join(verdict),
                }
            )
        return rows
