"""The paper's figures, with predictions drawn over the simulations."""
