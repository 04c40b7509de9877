"""Descriptions of predictors. They are plain data, so a problem names one without torch."""

from dataclasses import dataclass
from typing import ClassVar, Literal


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a kind of predictor asks of training and of estimates."""

    #: Whether g must match the payoff's mean. If not, its own is exactly 0.
    mean: bool = True
    #: Whether g is a function of X that cheap draws can give. If not, it runs in the path's kernel.
    draws: bool = True
    #: Whether a run has no g without a model. If not, it fits one from its own samples.
    training: bool = True
    #: Paths for each θ: the fewest, the usual for a user's simulator, and the most to validate on.
    least_paths: int = 1
    usual_paths: int = 64
    validation_paths: int = 256
    #: Different θ in a batch, and passes over all of the data.
    batch_thetas: int = 32
    epochs: int = 1
    #: The θ at which a new model is timed.
    timed_thetas: int = 7


@dataclass(frozen=True)
class Architecture:
    """A subclass's fields are stored in manifests. Its `needs` are not."""

    needs: ClassVar[Needs] = Needs()

    @property
    def reads(self) -> object:
        """What it says of X, beyond the recipe's definition. Equal ones can share data."""
        return None


@dataclass(frozen=True, kw_only=True)
class Network(Architecture):
    """A wide encoder of θ that sets the gains and biases of a narrow head over X.

    The encoder runs once for each θ, so a row costs only the head. Like `Forest` and `Linear`, this
    is only a description, for a recipe's `predictor`, and making one raises nothing. `train` fits
    it and returns a `Model`, or raises `PemcError` if the descent diverges.
    """

    width: int = 32
    depth: int = 2
    encoder_width: int = 128
    encoder_depth: int = 2
    #: Whether input column 0 already approximates the output, so the head learns a correction.
    proxy: bool = False
    #: "hinge" ends in max(·, 0), smoothed by a learnt width: the shape of an option's payoff.
    #: The proxy then approximates the value inside the hinge.
    link: Literal["identity", "hinge"] = "identity"


@dataclass(frozen=True, kw_only=True)
class Convolution:
    """Two convolutions and a pooling over the one- or two-dimensional context array `key`."""

    key: str
    channels: tuple[int, int]
    kernel: tuple[int, ...]
    stride: tuple[int, ...]
    padding: int = 0
    pool: Literal["average", "max"] = "average"
    batch_norm: bool = True
    embedding: int = 128


@dataclass(frozen=True, kw_only=True)
class BranchNetwork(Architecture):
    """The paper's networks: branches over grids, θ and X, joined by a synthesizer."""

    needs = Needs(batch_thetas=64)  # Batch normalisation needs many θ.

    convolutions: tuple[Convolution, ...] = ()
    #: Widths of a branch for the θ vector. Without one, the vector joins X in `feature_branch`.
    theta_branch: tuple[int, ...] = ()
    feature_branch: tuple[int, ...] = (512, 128)
    synthesizer: tuple[int, ...] = (128,)
    #: Whether the synthesizer has a skip connection.
    skip: bool = False
    dropout: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Forest(Architecture):
    """A random forest over the θ vector and X, as a recipe's `predictor`.

    `train` grows it from all of the samples at once, in memory, and returns a `Model`. The fields
    are not checked until then, when scikit-learn raises `ValueError` for a wrong one.
    """

    needs: ClassVar[Needs] = Needs(usual_paths=8)

    trees: int = 100
    min_leaf: int = 5
    max_depth: int | None = None


@dataclass(frozen=True, kw_only=True)
class Linear(Architecture):
    """Least squares on the θ vector and X, as a recipe's `predictor`.

    `train` solves it in one pass over the samples, and returns a `Model`. Collinear inputs raise
    no error.
    """

    #: Whether the coefficients of X vary, linearly, with the θ vector.
    interactions: bool = True


@dataclass(frozen=True, kw_only=True)
class Hedge(Architecture):
    """g = Σ over blocks of h(state) · increments, where X holds both for each block in turn.

    h is a small network of two hidden layers. An encoder of θ and of the block writes its weights.
    """

    # It learns from the variance among the paths of a θ, so it needs several.
    needs = Needs(mean=False, draws=False, least_paths=8, validation_paths=128, batch_thetas=8)

    states: int
    increments: int
    width: int
    encoder_width: int = 64
    encoder_depth: int = 2


@dataclass(frozen=True, kw_only=True)
class Policy(Architecture):
    """One network for every block of a trade with rights: the value of holding on, and a hedge.

    In training, a path has room for so many blocks, states and increments.
    """

    needs = Needs(mean=False, draws=False, least_paths=64, validation_paths=64, timed_thetas=1)

    width: int = 48
    depth: int = 2
    blocks: int = 64
    states: int = 16
    increments: int = 36


@dataclass(frozen=True, kw_only=True)
class Recurrent(Architecture):
    """A hedge for a recorded model, whose state is a recurrent network over the blocks before.

    It reads the first `lengths` uniforms of each of its `sources`, in `blocks` blocks.
    """

    # A function's replications are too slow to learn from only once. No plan reads its timings.
    needs = Needs(
        mean=False, training=False, least_paths=8, batch_thetas=16, epochs=12, timed_thetas=1
    )

    sources: tuple[str, ...] = ()
    lengths: tuple[int, ...] = ()
    blocks: int = 0
    states: int = 16
    width: int = 32

    @property
    def reads(self) -> object:
        return self.sources, self.lengths, self.blocks
