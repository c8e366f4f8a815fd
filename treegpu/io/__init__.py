"""Reading and writing files. Arrays here are NumPy's, with NaN for nodata."""
