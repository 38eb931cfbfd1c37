"""Rebuilding the tables and figures of four papers, and setting their printed numbers beside ours."""
