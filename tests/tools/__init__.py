"""Scripts that compile the CUDA kernels, or count and model their work, without a GPU."""
