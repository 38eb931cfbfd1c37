"""Data as people save it: delimited text, spreadsheets, Stata and Parquet files, and data frames."""
