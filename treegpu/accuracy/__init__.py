"""Accuracy assessment."""

from treegpu.accuracy.counts import CountError
from treegpu.accuracy.matching import Curve
from treegpu.accuracy.matrix import ErrorMatrix
from treegpu.accuracy.objects import ObjectAccuracy, Objects
from treegpu.accuracy.values import Agreement

__all__ = ["Agreement", "CountError", "Curve", "ErrorMatrix", "ObjectAccuracy", "Objects"]
