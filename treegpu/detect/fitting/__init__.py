"""Fitting a detector to labelled trees: search, verification and calibration."""
