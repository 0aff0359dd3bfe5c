"""What a cell means: numbers, dates, codes and ids; recoding, bins and populations."""
