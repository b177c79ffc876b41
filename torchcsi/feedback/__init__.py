"""The protocols between users and the base station."""
