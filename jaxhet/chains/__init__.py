"""Markov chains for the households' exogenous states."""

from jaxhet.chains.discretize import equiprobable, gauss_hermite, rouwenhorst, tauchen
from jaxhet.chains.markov import Chain, MarkovChain, ProductChain, product

__all__ = ["Chain", "MarkovChain", "ProductChain", "equiprobable", "gauss_hermite", "product", "rouwenhorst", "tauchen"]
