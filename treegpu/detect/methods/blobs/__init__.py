"""Crowns as blobs in scale space."""
