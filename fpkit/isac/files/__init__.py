"""Read and write channel files and solution files."""

from fpkit.isac.files.networks import StoredSolution, load_network, load_solution, save_solution

__all__ = ["StoredSolution", "load_network", "load_solution", "save_solution"]
