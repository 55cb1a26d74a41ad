"""Minimisers that know no optics."""
