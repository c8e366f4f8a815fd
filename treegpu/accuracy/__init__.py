"""Accuracy assessment."""

from treegpu.accuracy.counts import CountError
from treegpu.accuracy.matrix import ErrorMatrix
from treegpu.accuracy.objects import ObjectAccuracy, Objects

__all__ = ["CountError", "ErrorMatrix", "ObjectAccuracy", "Objects"]
