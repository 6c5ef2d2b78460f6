"""The size at which float64 ends the refinement of a cell."""

from __future__ import annotations

SHORTEST = 1e-70  # of an edge to be cut: volumes and squared second derivatives still fit float64
SHORTEST_RELATIVE = 2.0**-42  # to its coordinates: ten bits are left to place the midpoint


class PrecisionLimit(ArithmeticError):
    def __init__(self, message: str = "cells have reached the resolution of float64") -> None:
        super().__init__(message)  # a pickle, as between ranks, passes the message
