"""The masses and densities of a Gaussian that is projected in the norm of its precision."""

from pymc_projected.densities.boundaries import disc_boundary_density, halfspace_boundary_density
from pymc_projected.densities.faces import face_density, face_probability

__all__ = [
    "disc_boundary_density",
    "face_density",
    "face_probability",
    "halfspace_boundary_density",
]
