"""Kleibergen's (2000, eq. 62) density of the LIML estimator, corrected. It is exact only if k = 1 or Π = 0.

With x = Ω₁₂/Ω₂₂ + (|Ω|^½/Ω₂₂) tan θ and z = w cos²(θ - θ_β), the angle θ has a density proportional to
exp(z - w) ₁F₁(-1/2; k/2; -z), which does not overflow.
"""

import numpy as np
from scipy.special import hyp1f1

from covercube.numerics.arrays import Array

_STEPS = 1024


class LimlDensity:
    """That density for one design. Its distribution function is tabulated by Simpson's rule."""

    def __init__(self, beta: float, covariance: Array, concentration: float, instruments: int) -> None:
        self._centre = covariance[0, 1] / covariance[1, 1]
        self._scale = np.sqrt(np.linalg.det(covariance)) / covariance[1, 1]
        self._instruments = instruments
        self._true_angle = np.arctan((beta - self._centre) / self._scale)
        self._w = concentration / (2 * covariance[1, 1] * np.cos(self._true_angle) ** 2)
        # The angle from the truth is arctan(squeeze tan s), so that even steps in s resolve a sharp peak.
        self._squeeze = 2 / np.sqrt(4 + self._w)
        nodes = np.linspace(-np.pi / 2, np.pi / 2, 2 * _STEPS + 1)
        stretch = self._squeeze / (np.cos(nodes) ** 2 + (self._squeeze * np.sin(nodes)) ** 2)
        heights = self._kernel(np.arctan(self._squeeze * np.tan(nodes))) * stretch
        masses = (heights[:-1:2] + 4 * heights[1::2] + heights[2::2]) * np.pi / (6 * _STEPS)
        self._total = masses.sum()
        self._cumulative = np.append(0, np.cumsum(masses)) / masses.sum()

    def _kernel(self, angle: Array) -> Array:
        """Return the density, without its constant, at these angles from the true one."""
        growth = hyp1f1(-0.5, self._instruments / 2, -self._w * np.cos(angle) ** 2)
        return np.asarray(np.exp(-self._w * np.sin(angle) ** 2) * growth)

    def pdf(self, x: Array) -> Array:
        slope = (x - self._centre) / self._scale
        return np.asarray(
            self._kernel(np.arctan(slope) - self._true_angle) / (self._total * self._scale * (1 + slope**2))
        )

    def cdf(self, x: Array) -> Array:
        """The angle is periodic, so the mass is counted from that of x = -∞, with 1 for each half turn between."""
        angles = np.append(np.arctan((x - self._centre) / self._scale), -np.pi / 2) - self._true_angle
        position = (np.arctan(np.tan(angles) / self._squeeze) / np.pi + 0.5) * _STEPS
        step = np.clip(np.nan_to_num(position).astype(int), 0, _STEPS - 1)
        around = self._cumulative[step] + (position - step) * np.diff(self._cumulative)[step] + np.round(angles / np.pi)
        return np.clip(around[:-1] - around[-1], 0, 1)
