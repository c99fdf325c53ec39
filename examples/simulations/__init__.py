"""The parts of paper_simulations.py: the designs, one replicate of each, and the tables."""
