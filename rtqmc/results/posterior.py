"""What a run that was conditioned on observations adds to its result."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rtqmc.results.distribution import Distribution, Interval
from rtqmc.results.estimate import FieldEstimate
from rtqmc.results.storage import Stored


@dataclass(frozen=True)
class Spread(Stored):
    """A number's `mean`, its standard deviation `std`, and its central 95% range as the `interval`."""

    mean: float
    std: float
    interval: Interval


@dataclass(frozen=True)
class Fit(Stored):
    """A measured `value` and its `error`, beside the posterior `mean` and `std` of what the model gives for it.

    One of a series has its `time`, and the point that it is `at`, if any.
    """

    name: str
    value: float
    error: float
    mean: float
    std: float
    unit: str = ""
    time: float | None = None
    at: tuple[float, ...] | None = None
    _stored, _stored_if_set = ("name", "value", "error", "mean", "std"), ("unit", "time", "at")

    @property
    def score(self) -> float:
        """The residual, simulated less measured, over the error."""
        return (self.mean - self.value) / self.error


@dataclass(frozen=True, eq=False)
class Posterior(Stored):
    """How a run was conditioned on its observations, and what they did.

    Attributes:
        method: "randomize-then-optimize", or "tempering" if Markov chains had to take over.
        effective_samples: The number of independent samples that would be worth as much.
        effective_share: That number over the number of samples.
        factorizations: All that the run made, including those of its preparation.
        inputs: The posterior of each random input, by name.
        fit: An entry for each observed number, in the order in which they were given.
        prior: Each scalar output without the observations, from a short run.
        distributions: The histogram and the curve of each random input.
        conductivity: Its geometric mean and the variance of its logarithm, by cell. It is not saved.
    """

    method: str
    effective_samples: float
    effective_share: float
    factorizations: int
    inputs: Mapping[str, Spread]
    fit: tuple[Fit, ...]
    prior: Mapping[str, Spread] = field(default_factory=dict)
    distributions: Mapping[str, Distribution] = field(default_factory=dict)
    conductivity: FieldEstimate | None = None
    _stored = (
        *("method", "effective_samples", "effective_share", "factorizations"),
        *("inputs", "fit", "prior", "distributions"),
    )
