"""Zernike modes and pupils."""
