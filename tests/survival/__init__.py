"""Races, faults and fuzzing. `make survival` runs the long forms."""

import os

IS_LONG = os.environ.get("SURVIVAL") == "long"


def rounds(quick, long):
    return long if IS_LONG else quick
