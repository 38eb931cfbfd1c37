"""Rebuilds the tables and figures of four papers, and sets their printed numbers beside ours."""
