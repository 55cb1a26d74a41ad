"""Images and stacks of frames, from and to files."""

from .headers import Stated
from .reading import frame_count, read_frames, read_phases, read_stack
from .tiff import write_ome_tiff

__all__ = ["Stated", "frame_count", "read_frames", "read_phases", "read_stack", "write_ome_tiff"]
