"""The back ends agree with the NumPy reference, and the CUDA one uses its device as it should."""
