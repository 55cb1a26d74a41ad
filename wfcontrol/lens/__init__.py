"""Ray-traced merit for the bench's own lenses."""
