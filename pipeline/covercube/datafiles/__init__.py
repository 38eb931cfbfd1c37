"""Reads data as people save it: delimited text, spreadsheets, Stata, SPSS and Parquet files, and data frames."""
