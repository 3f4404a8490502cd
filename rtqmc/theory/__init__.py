"""The paper's theory as tools: parametric derivatives, its assumptions checked, and weights for a problem."""
