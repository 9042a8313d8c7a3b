"""The CUDA back end: the engines of the CPU, with their kernels launched through CuPy."""
