"""Draws the figures. Users reach them through covercube.plot."""
