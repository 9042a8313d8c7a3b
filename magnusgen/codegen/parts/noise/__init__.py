"""The random number generator, and the kernel that only draws Gaussians."""
