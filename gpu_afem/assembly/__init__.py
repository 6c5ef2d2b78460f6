"""Operators and loads: a problem on one space, as a linear system on the device."""
