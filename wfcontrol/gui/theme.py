"""Dim colours, for a dark lab."""

import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QBoxLayout, QHBoxLayout, QLabel, QVBoxLayout, QWidget

GROUND, PANEL, LINE, TEXT, FAINT = "#14161a", "#1d2026", "#343943", "#b4bac4", "#727985"
ACCENT, WARNING = "#5fb3c4", "#f08c78"

STYLE = f"""
* {{ background: {GROUND}; color: {TEXT}; font-size: 13px }}
*:disabled {{ color: #505660 }}
QLineEdit, QComboBox, QPushButton, QTreeWidget, QProgressBar {{
    background: {PANEL}; border: 1px solid {LINE}; border-radius: 3px; padding: 4px 8px;
    placeholder-text-color: {FAINT}; selection-background-color: #2b5560 }}
QPushButton:hover, QLineEdit:focus {{ border-color: {ACCENT} }}
QPushButton#start:enabled {{ background: #23454e; color: #d5e4e8 }}
QPushButton#stop {{ background: #7a231c; color: #f3dcd8; font-weight: bold; padding: 6px 36px }}
QProgressBar {{ padding: 0; text-align: center }}
QProgressBar::chunk {{ background: #23454e }}
QTabWidget::pane, QGroupBox {{ border: 1px solid {LINE}; border-radius: 3px }}
QGroupBox {{ margin-top: 9px; padding-top: 8px }}
QGroupBox::title {{ subcontrol-origin: margin; left: 8px }}
QTabBar::tab {{ padding: 5px 9px; border-bottom: 2px solid transparent }}
QTabBar::tab:selected {{ border-color: {ACCENT} }}
QHeaderView::section {{ background: {PANEL}; color: {FAINT}; border: none; padding: 3px }}
QCheckBox::indicator {{ border: 1px solid {FAINT}; width: 12px; height: 12px }}
QCheckBox::indicator:checked {{ background: {ACCENT} }}
QSlider::groove:horizontal {{ background: {LINE}; height: 4px }}
QSlider::handle:horizontal {{ background: {ACCENT}; width: 10px; margin: -5px 0 }}
"""


def plot(across: str, up: str) -> pg.PlotWidget:
    widget = pg.PlotWidget(background=GROUND, enableMenu=False)
    widget.hideButtons()
    for side, text in (("bottom", across), ("left", up)):
        axis = widget.getAxis(side)
        axis.enableAutoSIPrefix(False)
        axis.setPen(LINE)
        axis.setTextPen(TEXT)
        axis.setLabel(text)
    widget.getPlotItem().setContentsMargins(4, 8, 10, 2)
    return widget


def label(text: str = "") -> QLabel:
    """Users' text stays text."""
    return QLabel(text, textFormat=Qt.TextFormat.PlainText)


def row(*parts: QWidget | QBoxLayout | str, stretch: object = None) -> QBoxLayout:
    return _filled(QHBoxLayout(), parts, stretch)


def column(*parts: QWidget | QBoxLayout | str, stretch: object = None) -> QBoxLayout:
    return _filled(QVBoxLayout(), parts, stretch)


def _filled(
    box: QBoxLayout, parts: tuple[QWidget | QBoxLayout | str, ...], stretch: object
) -> QBoxLayout:
    for part in parts:
        if isinstance(part, QBoxLayout):
            box.addLayout(part, int(part is stretch))
        else:
            box.addWidget(label(part) if isinstance(part, str) else part, int(part is stretch))
    return box
