"""Tensor primitives. They follow their input's device and know nothing of files or maps."""
