"""The papers' tables and figures, published beside computed, for `jaxhet replicate`. Not a public interface."""
