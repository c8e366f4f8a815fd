"""What the general crown network learns from."""
