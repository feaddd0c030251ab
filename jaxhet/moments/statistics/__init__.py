"""Statistics of a cross-section, and joint moments of leads and lags."""
