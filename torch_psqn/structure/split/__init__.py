"""From the graph of a loss to its terms, elements and groups."""
