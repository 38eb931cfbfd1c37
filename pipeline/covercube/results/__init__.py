"""Read, check and repair what a results folder holds: its study, its ledger of finished work and its summary.

A cell is one point of the study's grid. A column is the fit or one method, with all its variables. The ledger records
which replications of each column are finished in each cell.
"""
