"""Readers of users' tables and text files."""
