"""Lightly damped poles in parallel with a controller, one pair for each tone that it rejects."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from ..lti.system import Array, Complex, System

_BLUNT = 0.03  # a damping ratio


@dataclass(frozen=True, eq=False)
class Resonators:
    """The sum of residue / (z - pole), and of its conjugate."""

    poles: Complex = field(default_factory=lambda: np.zeros(0, dtype=complex))
    residues: Complex = field(default_factory=lambda: np.zeros(0, dtype=complex))

    def __len__(self) -> int:
        return len(self.poles)

    def with_another(self, pole: complex, residue: complex) -> "Resonators":
        return Resonators(np.append(self.poles, pole), np.append(self.residues, residue))

    def shapes(self, angles: Array) -> Complex:
        """A row for each angle. The columns are the responses to each residue's real part, then its imaginary part."""
        z = np.exp(1j * np.asarray(angles))[..., None]
        upper, lower = 1 / (z - self.poles), 1 / (z - self.poles.conj())
        return np.concatenate([upper + lower, 1j * (upper - lower)], axis=-1)

    def response(self, angles: Array) -> Complex:
        return self.shapes(angles) @ np.append(self.residues.real, self.residues.imag)

    @property
    def system(self) -> System:
        turns = ([[pole.real, -pole.imag], [pole.imag, pole.real]] for pole in self.poles)
        b = 2 * np.column_stack([self.residues.real, self.residues.imag]).ravel()
        return System(linalg.block_diag(np.zeros((0, 0)), *turns), b, np.tile([1.0, 0.0], len(self)))

    def blunted(self) -> "Resonators":
        """The same far from each tone, but damped enough to die away within a hundred cycles."""
        angles = np.angle(self.poles)
        return replace(self, poles=np.minimum(np.abs(self.poles), np.exp(-_BLUNT * angles)) * np.exp(1j * angles))
