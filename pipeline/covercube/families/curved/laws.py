"""The sufficient statistics of each distribution: drawn directly, taken from data, and turned back into data.

A statistic is a sample mean. Which ones a sample has depends on which of its parameters vary with θ.
"""

from dataclasses import dataclass

import numpy as np

from covercube.numerics.arrays import Array, Arrays

SIGNATURES = {
    "normal": ("mean", "var"),
    "exponential": ("rate",),
    "gamma": ("shape", "rate"),
    "inverse_gaussian": ("mean", "shape"),
}


@dataclass(frozen=True)
class Law:
    """One sample's distribution at the true θ. `first` and `second` follow SIGNATURES."""

    first: float
    second: float
    size: int
    free: tuple[bool, bool]

    @property
    def centre(self) -> float:
        """What is subtracted from the data, so that a large mean costs the variance no digits."""
        return 0.0

    @property
    def needs_data(self) -> bool:
        """Whether the statistics can be drawn only by way of the data."""
        return False

    @property
    def forms(self) -> list[str]:
        """What each statistic is the mean of, with {0} for the sample's name."""
        raise NotImplementedError

    def uncentred(self, statistics: Array) -> Array:
        return statistics

    def draw(self, generator: np.random.Generator, count: int) -> list[Array]:
        raise NotImplementedError

    def reduce(self, data: Array) -> list[Array]:
        raise NotImplementedError

    def noise(self, generator: np.random.Generator, count: int) -> Arrays:
        """The random numbers from which `expand` makes data."""
        raise NotImplementedError

    def expand(self, statistics: Array, noise: Arrays) -> Array:
        """Data drawn from their exact law given the statistics, which are columns."""
        raise NotImplementedError

    def _mean_square(self, generator: np.random.Generator, freedom: int, count: int) -> Array:
        return generator.standard_gamma(freedom / 2, count) * (2 / self.size)


def _unit_mean(values: Array) -> Array:
    return np.asarray(values / values.mean(axis=1, keepdims=True))


class Normal(Law):
    @property
    def centre(self) -> float:
        return self.first

    @property
    def forms(self) -> list[str]:
        return ["{0}", "{0}²"][: sum(self.free)] if self.free[0] else ["({0} - μ)²"]

    def uncentred(self, statistics: Array) -> Array:
        if not self.free[0]:
            return statistics
        mean = statistics[:, :1]
        return np.hstack([mean + self.centre, statistics[:, 1:] + self.centre * (2 * mean + self.centre)])

    def draw(self, generator: np.random.Generator, count: int) -> list[Array]:
        if not self.free[0]:
            return [self.second * self._mean_square(generator, self.size, count)]
        mean = generator.normal(0, np.sqrt(self.second / self.size), count)
        if not self.free[1]:
            return [mean]
        return [mean, mean**2 + self.second * self._mean_square(generator, self.size - 1, count)]

    def reduce(self, data: Array) -> list[Array]:
        shifted = data - self.centre
        return [np.mean(shifted**order, axis=1) for order, free in zip((1, 2), self.free, strict=True) if free]

    def noise(self, generator: np.random.Generator, count: int) -> Arrays:
        return {"normal": generator.standard_normal((count, self.size))}

    def expand(self, statistics: Array, noise: Arrays) -> Array:
        errors, mean = noise["normal"], statistics[:, :1] * self.free[0]
        if self.free[0]:
            errors = errors - errors.mean(axis=1, keepdims=True)
        variance = (
            (statistics[:, -1:] - mean**2) / np.mean(errors**2, 1, keepdims=True) if self.free[1] else self.second
        )
        return np.asarray(self.centre + mean + errors * np.sqrt(variance))


class Gamma(Law):
    @property
    def needs_data(self) -> bool:
        return self.free[0]

    @property
    def forms(self) -> list[str]:
        return [form for form, free in zip(("log {0}", "{0}"), self.free, strict=True) if free]

    def draw(self, generator: np.random.Generator, count: int) -> list[Array]:
        return [generator.standard_gamma(self.size * self.first, count) / (self.size * self.second)]

    def draw_logs(self, generator: np.random.Generator, count: int) -> Array:
        """The logs of the data. With a small shape the data themselves would underflow to 0."""
        shape = (count, self.size)
        boosted = np.log(generator.standard_gamma(self.first + 1, shape) / self.second)
        return boosted - generator.standard_exponential(shape) / self.first

    def reduce(self, data: Array) -> list[Array]:
        return self.reduce_logs(np.log(data)) if self.free[0] else [data.mean(axis=1)]

    def reduce_logs(self, logs: Array) -> list[Array]:
        return [logs.mean(axis=1), np.exp(logs).mean(axis=1)][: sum(self.free)]

    def noise(self, generator: np.random.Generator, count: int) -> Arrays:
        return {"logs": self.draw_logs(generator, count)}

    def expand(self, statistics: Array, noise: Arrays) -> Array:
        return np.asarray(statistics * _unit_mean(np.exp(noise["logs"] - noise["logs"].max(1, keepdims=True))))


class InverseGaussian(Law):
    @property
    def forms(self) -> list[str]:
        return ["{0}", "1/{0}"][: sum(self.free)] if self.free[0] else ["({0}/μ - 1)²/{0}"]

    def draw(self, generator: np.random.Generator, count: int) -> list[Array]:
        if not self.free[0]:
            return [self._mean_square(generator, self.size, count) / self.second]
        mean = generator.wald(self.first, self.size * self.second, count)
        if not self.free[1]:
            return [mean]
        return [mean, 1 / mean + self._mean_square(generator, self.size - 1, count) / self.second]

    def reduce(self, data: Array) -> list[Array]:
        if not self.free[0]:
            return [np.mean((data / self.first - 1) ** 2 / data, axis=1)]
        return [data.mean(axis=1), np.mean(1 / data, axis=1)][: sum(self.free)]

    def noise(self, generator: np.random.Generator, count: int) -> Arrays:
        shape = (count, self.size - self.free[0])
        return {"squares": generator.standard_normal(shape) ** 2, "choices": generator.random(shape)}

    def expand(self, statistics: Array, noise: Arrays) -> Array:
        """Each χ²(1) part of the residual sum fixes a value up to one of two roots (Michael et al. 1976)."""
        squares, choices = noise["squares"], noise["choices"]
        if not self.free[0]:
            half = self.first * statistics * _unit_mean(squares) / 2
            larger = 1 + half + np.sqrt(half * (half + 2))
            return np.asarray(self.first * np.where(choices * (1 + larger) < 1, larger, 1 / larger))
        parts = squares / self.second
        if self.free[1]:
            residual = self.size * (statistics[:, 1:] - 1 / statistics[:, :1])
            parts = residual * squares / squares.sum(axis=1, keepdims=True)
        data = np.empty((len(statistics), self.size))
        total = self.size * statistics[:, 0]
        for column, left in enumerate(range(self.size, 1, -1)):
            # The share f of the total that goes to one value solves (1 - left f)² = c f (1 - f).
            c = parts[:, column] * total
            high = (2 * left + c + np.sqrt(c * (c + 4 * left - 4))) / (2 * (left**2 + c))
            low = 1 / ((left**2 + c) * high)
            odds = (1 + (left - 2) * high) / (1 + (left - 2) * low)
            data[:, column] = total * np.where(choices[:, column] * (1 + odds) < 1, high, low)
            total = total - data[:, column]
        data[:, -1] = total
        return data


LAWS = {"normal": Normal, "gamma": Gamma, "inverse_gaussian": InverseGaussian}
