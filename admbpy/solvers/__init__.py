"""Solvers for equations that a model gives as a function: roots and ordinary differential equations."""

from admbpy.solvers.ode import odeint
from admbpy.solvers.roots import find_root

__all__ = ["find_root", "odeint"]
