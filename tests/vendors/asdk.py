"""Stands in for ALPAO's module."""

sent = []


class DM:
    def __init__(self, serial):
        if serial != "BAX001":
            raise RuntimeError("Cannot open the configuration file")
        sent.clear()

    def Get(self, name):  # noqa: N802
        return {"NBOfActuator": 69.0}[name]

    def Send(self, values):  # noqa: N802
        assert len(values) == 69 and max(map(abs, values)) <= 1
        sent.append(values)
        return 0
