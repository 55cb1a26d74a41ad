"""Coherence retrieval: the mutual intensity of a beam, from its intensity behind known optics."""

from .solver import fit_mutual_intensity

__all__ = ["fit_mutual_intensity"]
