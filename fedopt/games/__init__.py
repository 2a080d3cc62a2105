"""Equilibria and cooperative solutions, on the solver's models."""
