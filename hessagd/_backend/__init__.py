"""What knows nothing of optimisation: arrays, control flow, devices, memory, costs and XLA."""
