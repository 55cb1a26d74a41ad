"""Zernike modes, pupils and grids."""
