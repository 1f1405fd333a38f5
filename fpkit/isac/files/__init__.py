"""Read and write channel files and solution files."""

from fpkit.isac.files.networks import StoredSolution, load_network, load_solution, save_solution

__all__ = ["StoredSolution", "load_network", "load_solution", "save_solution"]

# Checkpoints and pickles name the module of what they use, so these keep the one they were given.
for _public in StoredSolution, load_network, load_solution, save_solution:
    _public.__module__ = __name__
