"""Multi-cell beamforming for integrated sensing and communications (ISAC).

The worked example of "Fast Fractional Programming for Multi-Cell Integrated Sensing and
Communications". It uses fpkit's public names only, and holds no solver code.
"""

from fpkit.isac.channels import from_channels
from fpkit.isac.files import StoredSolution, load_network, load_solution, save_solution
from fpkit.isac.model import Declaration, Solution, declare, fisher_information, rates, solve
from fpkit.isac.network import Network, Sensing
from fpkit.isac.radar import (
    beam_pattern,
    estimate_angle,
    response,
    response_derivative,
    simulate_echo,
    steering,
)
from fpkit.isac.scenario import TARGETS, Geometry, draw_geometry, draw_network, watts

__all__ = [
    "TARGETS",
    "Declaration",
    "Geometry",
    "Network",
    "Sensing",
    "Solution",
    "StoredSolution",
    "beam_pattern",
    "declare",
    "draw_geometry",
    "draw_network",
    "estimate_angle",
    "fisher_information",
    "from_channels",
    "load_network",
    "load_solution",
    "rates",
    "response",
    "response_derivative",
    "save_solution",
    "simulate_echo",
    "solve",
    "steering",
    "watts",
]
