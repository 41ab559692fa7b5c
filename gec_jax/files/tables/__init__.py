"""Files of any format as one kind of table: named columns of text, read in batches."""
