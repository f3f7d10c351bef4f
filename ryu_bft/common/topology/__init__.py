"""Networks: their model, the built-in ones and the file formats."""
