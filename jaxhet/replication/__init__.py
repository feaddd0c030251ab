"""The papers' tables and figures, published beside computed. `jaxhet replicate NAME` runs one. Not a public interface."""
