"""Work on scenes of any size: windows with halos, finished tiles on disk, and who computes them."""
