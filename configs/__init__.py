"""Hydra configs, shipped as the package `torchrcc.configs`."""
