"""Races and costs. Run them with `make bench`."""
