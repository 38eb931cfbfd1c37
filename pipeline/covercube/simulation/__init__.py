"""Computes one block of replications, and the pilot runs before a study. It needs no cluster and no folder."""
