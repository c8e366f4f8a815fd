"""Crowns by their likeness to templates."""
