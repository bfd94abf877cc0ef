"""Readers of the files that users bring: cubes, angles, PSFs, manifests and settings."""
