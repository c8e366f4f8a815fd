"""The learned detector: a small network that draws a heat map of tree tops."""
