"""What a column means, from its header or from --columns."""
