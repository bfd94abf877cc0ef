"""Exoplanet detection in angular differential imaging."""
