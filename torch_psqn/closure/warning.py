"""Warnings that point at the user's own line."""

import contextlib
import os
import sys
import warnings

import torch

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


class StructureWarning(UserWarning):
    """Part of the loss could not be split. Answers stay right, but come more slowly."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into this package."""
    inside = (_PACKAGE + os.sep, os.path.dirname(torch.__file__) + os.sep, contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
