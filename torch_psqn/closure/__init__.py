"""The user's tensors and closure, as a function of one flat vector that is kept current."""
