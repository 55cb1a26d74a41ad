"""Stands in for Boston Micromachines' module."""

sent = []


class BmcDm:
    failure = 0

    def open_dm(self, serial):
        sent.clear()
        return 0 if serial == "17DW019#053" else 3

    def num_actuators(self):
        return 140

    def send_data(self, values):
        assert len(values) == 140 and 0 <= min(values) <= max(values) <= 1
        sent.append(values)
        return self.failure

    def error_string(self, code):
        return f"Hardware not found ({code})"

    def close_dm(self):
        sent.append("closed")
