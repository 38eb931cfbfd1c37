"""Figures. covercube.plot is their public face."""
