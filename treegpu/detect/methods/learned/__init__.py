"""Trees found by a network: the general one, or the one for towns."""
