"""From a loss to its elements: record, lower to a graph, find the terms, batch them in groups."""
