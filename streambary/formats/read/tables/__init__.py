"""Text files, sheets and Parquet to cells, and cells to atoms."""
