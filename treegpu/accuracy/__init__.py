"""Accuracy assessment."""

from treegpu.accuracy.matrix import ErrorMatrix

__all__ = ["ErrorMatrix"]
