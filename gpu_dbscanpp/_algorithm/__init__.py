"""DBSCAN++ itself, and what every backend must agree on. Imports no other layer."""
