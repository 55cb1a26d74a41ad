"""Twins: simulated devices, and the light path that joins them."""
