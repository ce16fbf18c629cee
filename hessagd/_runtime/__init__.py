"""What knows nothing of optimisation: arrays, devices, memory, costs and CPU kernels."""
