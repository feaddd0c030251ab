"""Status, parameters and display: what every other layer shares."""
