"""Accuracy assessment."""

from treegpu.accuracy.matrix import ErrorMatrix
from treegpu.accuracy.objects import ObjectAccuracy, Objects

__all__ = ["ErrorMatrix", "ObjectAccuracy", "Objects"]
