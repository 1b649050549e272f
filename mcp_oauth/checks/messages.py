"""Warnings that the doctor reports too. As errors, they would keep the whole site from starting."""

from django.core.checks import Warning


class StopsClients(Warning):
    """The doctor fails on it."""


class MayStopClients(Warning):
    """The doctor warns of it."""
