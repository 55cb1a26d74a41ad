"""Closed-loop wavefront control for an optical bench."""
