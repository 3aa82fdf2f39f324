"""The paper's experiments, in simulation."""
