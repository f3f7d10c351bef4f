"""Trying an application without a network. The lab has the code."""

from ryu_bft.lab.testing import Testbed, check_determinism, simulate

__all__ = ["Testbed", "check_determinism", "simulate"]
