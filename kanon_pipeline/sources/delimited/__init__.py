"""CSV and TSV: plain, compressed, or a folder of them."""
