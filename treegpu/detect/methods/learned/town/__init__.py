"""The town network: a point on every tree, in images of about 0.6 m with any bands."""
