"""The choice between a liquid and an illiquid asset, and the frictions in trading the second."""
