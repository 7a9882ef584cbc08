"""What Python and the command share around a run: checkpoints, ranks, signals and TensorBoard."""
