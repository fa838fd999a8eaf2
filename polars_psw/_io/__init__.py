"""Finding files and reading them as people save them, and replacing a folder's set of Parquet parts."""
