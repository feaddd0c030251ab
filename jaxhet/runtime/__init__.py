"""How programs are run, and all that reads the insides of JAX or Python."""
