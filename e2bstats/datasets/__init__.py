"""Data to try the package on: one real study, and simulations with a known curve."""

from e2bstats.datasets.real import nhefs, nhefs_followup
from e2bstats.datasets.simulated import Simulation, simulate

__all__ = ["Simulation", "nhefs", "nhefs_followup", "simulate"]
