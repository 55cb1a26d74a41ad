"""Micro-Manager devices of the kinds that its compiled demo lacks."""

import time

import numpy as np
from pymmcore_plus.experimental.unicore import CameraDevice, SLMDevice, StageDevice


class Panel(SLMDevice):
    layout, word, loaded, shown = (24, 32), np.uint8, None, None

    def shape(self):
        return self.layout

    def dtype(self):
        return self.word

    def set_image(self, pixels):
        self.loaded = pixels.copy()

    def display_image(self):
        Panel.shown = self.loaded

    def get_exposure(self):
        return 0.0

    def set_exposure(self, interval_ms):
        pass


class DeepPanel(Panel):
    word = np.uint16


class ColourPanel(Panel):
    layout = (24, 32, 3)


class Slide(StageDevice):
    position, fault = 0.0, None

    def set_position_um(self, val):
        if Slide.fault == "refuse":
            raise RuntimeError("Motor is off")
        self.position = {"drop": self.position, "stall": val / 2}.get(Slide.fault, val)

    def get_position_um(self):
        return self.position

    def busy(self):
        return Slide.fault == "mute"

    def home(self):
        self.position = 0.0

    def stop(self):
        pass

    def set_origin(self):
        pass


class Follower(CameraDevice):
    """Looks at a DMD. `pulses` gives what each pulse shows, and None while there is none."""

    exposure, view, pulses = 1.0, staticmethod(lambda: 0), None

    def __init__(self):
        super().__init__()
        self.register_property("Trigger", default_value="Software")

    def get_exposure(self):
        return self.exposure

    def set_exposure(self, exposure):
        self.exposure = exposure

    def shape(self):
        return 48, 64

    def dtype(self):
        return np.uint8

    def start_sequence(self, n, get_buffer):
        triggered = self.get_property_value("Trigger") == "Line"
        for picture in Follower.pulses() if triggered else [Follower.view()] * n:
            time.sleep(self.exposure / 1e3)
            get_buffer(self.shape(), self.dtype())[:] = picture
            yield {}
