"""What a results folder holds: its study, its ledger of finished work, its summary, and their upkeep."""
